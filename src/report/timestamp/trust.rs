//! Whether a token is intact, and from a trusted service. The `openssl` program does the
//! cryptography.

use std::io;
use std::path::Path;
use std::time::Duration;

use jiff::Timestamp;

use super::message::{Claim, signed_message};
use crate::base::text::read_user_file;
use crate::base::{Error, Result};
use crate::report::Signed;
use crate::sys::child::{Program, memory_file};

const PATIENCE: Duration = Duration::from_secs(20);
const ALTERED: &str = "does not match its own signature, so it was altered";

/// The root certificates of the services to trust, as PEM.
pub struct Authorities(String);

/// Why a token is not believed, in words that read on from "the token".
pub enum Distrust {
    /// It was altered, or is for another file.
    False(String),
    /// No trusted service vouches for it, or that could not be found out.
    Unconfirmed(String),
}

impl Authorities {
    pub fn read(path: &Path) -> Result<Self> {
        let unusable = |cause: &str| {
            Error::usage(
                format!("cannot use the certificates in {path:?}: {cause}"),
                "name the service's root certificate as PEM; `openssl x509 -inform der` converts one",
            )
        };
        let text = read_user_file(path).map_err(|error| unusable(&error.to_string()))?;
        if !text.contains("CERTIFICATE-----") {
            return Err(unusable("it holds none"));
        }
        let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
        Ok(Self(lines.flat_map(|line| [line, "\n"]).collect()))
    }

    /// What `token` says of `signed`, if one of these authorities stands behind it.
    pub fn verify(&self, token: &[u8], signed: &Signed) -> Result<Claim, Distrust> {
        // A token that lacks its service's certificate may find it among the authorities.
        if let Err(fault @ Distrust::False(_)) = verify_own_signature(token, signed) {
            return Err(fault);
        }
        let claim = read(token, signed)?;
        match self.verify_at(token, Timestamp::now()) {
            // A token outlives the certificate that it was made under.
            Err(Distrust::Unconfirmed(_)) => self.verify_at(token, claim.time),
            verified => verified,
        }
        .map(|()| claim)
    }

    /// `openssl ts -verify` knows no RSA-PSS. These options make its checks of the signer, and
    /// [`Claim::of`] makes those of the contents.
    fn verify_at(&self, token: &[u8], at: Timestamp) -> Result<(), Distrust> {
        let options = "-cades -purpose timestampsign -no-CApath -no-CAstore";
        let roots = [("-CAfile", self.0.as_bytes()), ("-certfile", self.0.as_bytes())];
        verify_message(token, &format!("{options} -attime {}", at.as_second()), &roots)
    }
}

/// What `token` says of `signed`, if it matches the certificate that it carries. That shows damage
/// and editing, but anyone can make such a certificate.
pub fn verify_own_signature(token: &[u8], signed: &Signed) -> Result<Claim, Distrust> {
    let claim = read(token, signed)?;
    verify_message(token, "-noverify", &[]).map(|()| claim)
}

fn verify_message(token: &[u8], options: &str, files: &[(&str, &[u8])]) -> Result<(), Distrust> {
    let message = signed_message(token).unwrap_or_default();
    let arguments = format!("cms -verify -binary -inform DER {options}");
    let files = [&[("-in", &message[..])], files].concat();
    let Some(complaint) = openssl(&arguments, &files)? else { return Ok(()) };
    let says = |words| complaint.contains(words);
    Err(if let Some((_, rest)) = complaint.split_once("Verify error:") {
        let why = rest.lines().next().unwrap_or_default().trim();
        Distrust::Unconfirmed(format!("is from no service that you trust ({why})"))
    } else if says(":verification failure") || says(":content verify error") {
        Distrust::False(ALTERED.into())
    } else if says("asn1 encoding routines") {
        Distrust::False("is damaged".into())
    } else if says("signer certificate not found") {
        Distrust::Unconfirmed("lacks the certificate that its signature is checked with".into())
    } else {
        not_accepted(&complaint)
    })
}

fn read(token: &[u8], signed: &Signed) -> Result<Claim, Distrust> {
    Claim::of(token, signed).map_err(|fault| Distrust::False(fault.into()))
}

fn not_accepted(complaint: &str) -> Distrust {
    let why = complaint.lines().last().unwrap_or_default();
    Distrust::Unconfirmed(format!("is not accepted by openssl ({why})"))
}

/// Runs the program with a file for each of these options, and gives its complaint if it fails.
fn openssl(arguments: &str, files: &[(&str, &[u8])]) -> Result<Option<String>, Distrust> {
    let run = || -> io::Result<_> {
        // Loading the system's authorities takes longer than the check, and none is wanted.
        let mut program =
            Program::new("openssl").env("SSL_CERT_FILE", "/dev/null").args(arguments.split(' '));
        for (option, contents) in files {
            let path = program.pass(memory_file(contents)?)?;
            program = program.args([*option, &path]);
        }
        let ended = program.start()?.wait(PATIENCE, &|| true)?;
        let died = || io::Error::other(format!("openssl died ({})", ended.status));
        Ok((ended.status.code().ok_or_else(died)? != 0).then_some(ended.complaint))
    };
    run().map_err(|error| {
        Distrust::Unconfirmed(format!("cannot be checked without the openssl program: {error}"))
    })
}
