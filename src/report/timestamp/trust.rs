//! Whether a token comes from a trusted service. The `openssl` program does the cryptography.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};

use jiff::Timestamp;

use super::Claim;
use crate::base::text::read_user_file;
use crate::base::{Error, Result};
use crate::report::Signed;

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
        let claim = Claim::of(token, signed).map_err(|fault| Distrust::False(fault.into()))?;
        // A token outlives the certificate that it was made under.
        let verified = self.run_openssl(token, signed, Timestamp::now());
        verified.or_else(|_| self.run_openssl(token, signed, claim.time)).map(|()| claim)
    }

    fn run_openssl(&self, token: &[u8], signed: &Signed, at: Timestamp) -> Result<(), Distrust> {
        let run = || -> io::Result<_> {
            let folder = tempfile::tempdir()?;
            let files =
                [("report", signed.bytes()), ("token", token), ("roots", self.0.as_bytes())];
            for (name, contents) in files {
                std::fs::write(folder.path().join(name), contents)?;
            }
            Command::new("openssl")
                .args(["ts", "-verify", "-data", "report", "-in", "token", "-CAfile", "roots"])
                .args(["-untrusted", "roots", "-attime", &at.as_second().to_string()])
                .current_dir(folder.path())
                .stdin(Stdio::null())
                .output()
        };
        let output = run().map_err(|error| {
            Distrust::Unconfirmed(format!("cannot be checked without the openssl program: {error}"))
        })?;
        if output.status.success() {
            return Ok(());
        }
        let complaint = String::from_utf8_lossy(&output.stderr);
        Err(match complaint.split_once("Verify error:") {
            Some((_, rest)) => {
                let why = rest.lines().next().unwrap_or_default().trim();
                Distrust::Unconfirmed(format!("is from no service that you trust ({why})"))
            }
            None if complaint.contains("signature failure") => {
                Distrust::False("does not match its own signature, so it was altered".into())
            }
            None => {
                let why = complaint.lines().last().unwrap_or_default();
                Distrust::Unconfirmed(format!("is not accepted by openssl ({why})"))
            }
        })
    }
}
