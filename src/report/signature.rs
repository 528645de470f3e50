//! A report together with its signed file and its timestamp.

use std::io;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use super::signed_file::{self, Document, SignedFile, about, regular};
use super::{Key, Report};
use crate::base::durable::{self, SHARED};
use crate::base::units::MIB;
use crate::base::{Error, Result};

/// A report whose signature matches it. Whether the signer is trusted is another question.
#[derive(Clone)]
pub struct Signed {
    pub report: Report,
    file: SignedFile,
    /// The RFC 3161 reply that came with it. Nothing about it has been checked.
    pub token: Option<Vec<u8>>,
}

impl Signed {
    pub const MAX_BYTES: u64 = Document::Report.max_bytes();
    /// Far more than a token with a long chain of certificates.
    pub const MAX_TOKEN_BYTES: u64 = MIB;

    /// Signs `bytes`, which are the file of `report`. Unless `go_on`, it hardly waits for ssh-agent.
    pub fn new(
        report: Report,
        bytes: Vec<u8>,
        key: &Key,
        go_on: &dyn Fn() -> bool,
    ) -> io::Result<Self> {
        Ok(Self { report, file: SignedFile::new_while(bytes, key, go_on)?, token: None })
    }

    /// Reads `path`, `path.sig` and any `path.tsr`. Nothing in the report is parsed until the
    /// signature matches.
    pub fn read(path: &Path) -> Result<Self> {
        Self::found_at(path, SignedFile::read(path)?)
    }

    /// For a `file` that was read from `path`.
    pub fn found_at(path: &Path, file: SignedFile) -> Result<Self> {
        let signed = Self::of(file).map_err(|error| about(path, &error))?;
        Ok(Self { token: read_token(&Self::token_path(path))?, ..signed })
    }

    /// The cause of an error reads on from the name of the report.
    pub fn verified(bytes: Vec<u8>, signature: String) -> Result<Self> {
        Self::of(SignedFile::verified(bytes, &signature)?)
    }

    pub(super) fn of(file: SignedFile) -> Result<Self> {
        Ok(Self { report: file.parse(Report::SCHEMA)?, file, token: None })
    }

    pub fn token_path(report: &Path) -> PathBuf {
        signed_file::token_path(report)
    }

    pub fn signature_path(report: &Path) -> PathBuf {
        signed_file::signature_path(report)
    }

    /// Stores the token, if there is one, beside the report at `path`.
    pub fn write_token(&self, path: &Path) -> io::Result<()> {
        let Some(token) = &self.token else { return Ok(()) };
        durable::replace(&Self::token_path(path), token, SHARED)
    }
}

impl Deref for Signed {
    type Target = SignedFile;

    fn deref(&self) -> &SignedFile {
        &self.file
    }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::example;

    #[test]
    fn every_altered_byte_of_either_file_is_noticed() {
        let Signed { file, report, .. } = example::signed(example::passed());
        let (bytes, signature) = (file.bytes().to_vec(), file.signature().to_owned());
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
