//! A report file's exact bytes together with their detached SSH signature.

use std::io;
use std::path::{Path, PathBuf};

use ssh_key::{Algorithm, HashAlg, PublicKey, SshSig};

use super::armour;
use super::key::NAMESPACE;
use super::{Key, Report};
use crate::base::durable::{self, SHARED};
use crate::base::text::read_user_file;
use crate::base::units::MIB;
use crate::base::{Error, Result};

const GET_THE_ORIGINAL: &str = "get the report and its .sig again, copied byte for byte";

/// A report whose signature matches it. Whether the signer is trusted is another question.
#[derive(Clone)]
pub struct Signed {
    pub report: Report,
    bytes: Vec<u8>,
    signature: String,
    pub(super) signer: PublicKey,
    /// The RFC 3161 reply that came with it. Nothing about it has been checked.
    pub token: Option<Vec<u8>>,
}

impl Signed {
    /// A report with every list and field at its own limit is under 3 MiB.
    pub const MAX_BYTES: u64 = 4 * MIB;
    /// Far more than a token with a long chain of certificates.
    pub const MAX_TOKEN_BYTES: u64 = MIB;

    /// Signs `bytes`, which are the file of `report`.
    pub fn new(report: Report, bytes: Vec<u8>, key: &Key) -> io::Result<Self> {
        let signature = key.sign(&bytes).map_err(io::Error::other)?;
        Ok(Self { report, bytes, signature, signer: key.public().clone(), token: None })
    }

    /// Reads `path`, `path.sig` and any `path.tsr`. Nothing in the report is parsed until the
    /// signature matches.
    pub fn read(path: &Path) -> Result<Self> {
        let companions = [Self::signature_path(path), Self::token_path(path)];
        if let Some(left) = companions.iter().find(|it| !path.exists() && it.exists()) {
            return Err(Error::failed(
                format!("the report {path:?} is missing, though {left:?} is there"),
                "get it again; `nullproof history` on the bench lists every run",
            ));
        }
        let bytes = regular(path).and_then(|path| durable::read_limited(path, Self::MAX_BYTES));
        let bytes = bytes.map_err(|error| {
            Error::failed(format!("cannot read {path:?}: {error}"), "name a report's JSON file")
        })?;
        let beside = Self::signature_path(path);
        let signature = regular(&beside).and_then(read_user_file).map_err(|error| {
            Error::failed(
                format!("cannot read the signature {beside:?}: {error}"),
                "keep a report and its .sig side by side",
            )
        })?;
        let signed = Self::verified(bytes, signature.to_string()).map_err(|error| {
            Error::failed(format!("{path:?} {}", error.cause()), error.remedy())
        })?;
        Ok(Self { token: read_token(&Self::token_path(path))?, ..signed })
    }

    /// The cause of an error reads on from the name of the report.
    pub fn verified(bytes: Vec<u8>, signature: String) -> Result<Self> {
        let signature = armour::tidy(&signature, "SSH SIGNATURE").to_string();
        let parsed = parse_signature(&signature)?;
        let signer = PublicKey::from(parsed.public_key().clone());
        if signer.verify(NAMESPACE, &bytes, &parsed).is_err() {
            let resaved = bytes.contains(&b'\r') || !bytes.starts_with(b"{");
            let hint = if resaved { " (its line endings or encoding look changed)" } else { "" };
            let cause = format!("does not match its signature, so one of them was altered{hint}");
            return Err(Error::failed(cause, GET_THE_ORIGINAL));
        }
        let report = durable::parse_versioned(&bytes, Report::SCHEMA).map_err(|error| {
            Error::failed(
                format!("is signed but is no valid report: {error}"),
                "use the version of nullproof that wrote it",
            )
        })?;
        Ok(Self { report, bytes, signature, signer, token: None })
    }

    /// The exact contents of the report's file.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn token_path(report: &Path) -> PathBuf {
        durable::with_suffix(report, ".tsr")
    }

    pub fn signature(&self) -> &str {
        &self.signature
    }

    pub fn signature_path(report: &Path) -> PathBuf {
        durable::with_suffix(report, ".sig")
    }

    /// Stores `path` and `path.sig`. At no moment does `path` exist without its own signature: an
    /// older report and its token go first, though not before the new one is safely on the disk.
    pub fn write(&self, path: &Path) -> io::Result<()> {
        self.stage(path)?.put_in_place()
    }

    /// The first half of [`Self::write`], which takes all the room and replaces nothing.
    pub fn stage<'a>(&self, path: &'a Path) -> io::Result<Staged<'a>> {
        let report = durable::stage(path, &self.bytes, SHARED)?;
        let beside = Self::signature_path(path);
        Ok(Staged {
            path,
            report,
            signature: durable::stage(&beside, self.signature.as_bytes(), SHARED)?,
        })
    }

    /// Stores the token, if there is one, beside the report at `path`.
    pub fn write_token(&self, path: &Path) -> io::Result<()> {
        let Some(token) = &self.token else { return Ok(()) };
        durable::replace(&Self::token_path(path), token, SHARED)
    }

    /// The signer's, as `ssh-keygen -l` shows it.
    pub fn fingerprint(&self) -> String {
        self.signer.fingerprint(HashAlg::Sha256).to_string()
    }

    /// The report file's, as `b3sum` shows it.
    pub fn digest(&self) -> String {
        blake3::hash(&self.bytes).to_string()
    }
}

pub struct Staged<'a> {
    path: &'a Path,
    report: tempfile::NamedTempFile,
    signature: tempfile::NamedTempFile,
}

impl Staged<'_> {
    pub fn put_in_place(self) -> io::Result<()> {
        let Self { path, report, signature } = self;
        durable::remove(path)?;
        durable::remove(&Signed::token_path(path))?;
        signature.persist(Signed::signature_path(path))?;
        durable::sync_folder_of(path)?;
        report.persist(path)?;
        durable::sync_folder_of(path)
    }
}

/// Opening a pipe that came in a stranger's archive would wait for ever.
pub(super) fn regular(path: &Path) -> io::Result<&Path> {
    let is_file = path.metadata()?.is_file();
    is_file.then_some(path).ok_or_else(|| io::Error::other("it is not a regular file"))
}

fn read_token(path: &Path) -> Result<Option<Vec<u8>>> {
    match regular(path).and_then(|path| durable::read_limited(path, Signed::MAX_TOKEN_BYTES)) {
        Ok(token) => Ok(Some(token)),
        // A name that is too long to exist is absent too.
        Err(_) if !path.exists() => Ok(None),
        Err(error) => Err(Error::failed(
            format!("cannot read the timestamp {path:?}: {error}"),
            "get it again, or move it away",
        )),
    }
}

fn parse_signature(text: &str) -> Result<SshSig> {
    let damaged = |cause: String| {
        Error::failed(format!("has a damaged signature: {cause}"), GET_THE_ORIGINAL)
    };
    let other_type = |algorithm: Algorithm| {
        Error::failed(
            format!("is signed with a key of type {algorithm}, not ssh-ed25519"),
            "check that signature with `ssh-keygen -Y verify`",
        )
    };
    match SshSig::from_pem(text.trim_matches([' ', '\n'])) {
        Err(ssh_key::Error::AlgorithmUnsupported { algorithm }) => Err(other_type(algorithm)),
        Err(error) => Err(damaged(error.to_string())),
        Ok(parsed) if parsed.public_key().algorithm() != Algorithm::Ed25519 => {
            Err(other_type(parsed.public_key().algorithm()))
        }
        Ok(parsed) if parsed.version() != SshSig::VERSION => {
            Err(damaged(format!("its version is {}", parsed.version())))
        }
        Ok(parsed) if parsed.namespace() != NAMESPACE => {
            Err(damaged(format!("its namespace is {:?}, not {NAMESPACE:?}", parsed.namespace())))
        }
        Ok(parsed) => Ok(parsed),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::example;

    #[test]
    fn every_altered_byte_of_either_file_is_noticed() {
        let Signed { bytes, signature, report, .. } = example::signed(example::passed());
        assert_eq!(Signed::verified(bytes.clone(), signature.clone()).unwrap().report, report);
        let flipped = |original: &[u8], index: usize| {
            let mut altered = original.to_vec();
            altered[index] ^= 1;
            altered
        };
        for index in 0..bytes.len() {
            assert!(Signed::verified(flipped(&bytes, index), signature.clone()).is_err());
        }
        for index in 0..signature.len() {
            let altered = String::from_utf8(flipped(signature.as_bytes(), index)).unwrap();
            assert!(Signed::verified(bytes.clone(), altered).is_err(), "{index}");
        }
    }

    #[test]
    fn an_old_report_never_stands_beside_a_new_signature() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("r.json");
        std::fs::write(&path, "old").unwrap();
        // Stops the write at the step where a kill would do the most harm.
        std::fs::create_dir(Signed::signature_path(&path)).unwrap();
        assert!(example::signed(example::passed()).write(&path).is_err());
        assert!(!path.exists());
    }
}
