//! A file's exact bytes together with their detached SSH signature.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use ssh_key::{Algorithm, SshSig};

use super::signer::{NAMESPACE, Seal, Signer, seal_of};
use super::{Key, armour};
use crate::base::durable::{self, SHARED};
use crate::base::text::read_user_file;
use crate::base::units::MIB;
use crate::base::{Error, Result};

const GET_THE_ORIGINAL: &str = "get the report and its .sig again, copied byte for byte";

/// The documents that nullproof signs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, derive_more::Display)]
#[serde(rename_all = "lowercase")]
#[display(rename_all = "lowercase")]
pub enum Document {
    Report,
    Statement,
    Account,
    Selftest,
}

impl Document {
    /// The field `schema` comes first, and lies within this many bytes.
    const HEAD: usize = 64;

    /// What a file that starts so claims to be.
    pub fn of(bytes: &[u8]) -> Self {
        let head = String::from_utf8_lossy(&bytes[..bytes.len().min(Self::HEAD)]);
        let is_named = |it: &Self| head.contains(&format!("\"nullproof.{it}/"));
        [Self::Statement, Self::Account, Self::Selftest]
            .into_iter()
            .find(is_named)
            .unwrap_or(Self::Report)
    }

    pub const fn max_bytes(self) -> u64 {
        match self {
            // A report with every list and field at its own limit is under 3 MiB.
            Self::Report | Self::Statement | Self::Selftest => 4 * MIB,
            // The 100,000 drives of the longest manifest, with a few reports each.
            Self::Account => 192 * MIB,
        }
    }
}

/// Bytes whose signature matches them. Whether the signer is trusted is another question.
#[derive(Clone)]
pub struct SignedFile {
    bytes: Vec<u8>,
    signature: String,
    pub(super) signer: Signer,
}

impl SignedFile {
    pub fn new(bytes: Vec<u8>, key: &Key) -> io::Result<Self> {
        Self::new_while(bytes, key, &|| true)
    }

    /// Unless `go_on`, it hardly waits for ssh-agent.
    pub(super) fn new_while(
        bytes: Vec<u8>,
        key: &Key,
        go_on: &dyn Fn() -> bool,
    ) -> io::Result<Self> {
        let signature = key.sign(&bytes, go_on)?;
        Ok(Self { bytes, signature, signer: key.public().clone() })
    }

    /// Reads `path` and `path.sig`.
    pub fn read(path: &Path) -> Result<Self> {
        let companions = [signature_path(path), token_path(path)];
        if let Some(left) = companions.iter().find(|it| !path.exists() && it.exists()) {
            return Err(Error::failed(
                format!("the report {path:?} is missing, though {left:?} is there"),
                "get it again; `nullproof history` on the bench lists every run",
            ));
        }
        let bytes = read_document(path).map_err(|error| {
            Error::failed(format!("cannot read {path:?}: {error}"), "name a report's JSON file")
        })?;
        let beside = signature_path(path);
        let signature = regular(&beside).and_then(read_user_file).map_err(|error| {
            Error::failed(
                format!("cannot read the signature {beside:?}: {error}"),
                "keep a report and its .sig side by side",
            )
        })?;
        Self::verified(bytes, &signature).map_err(|error| about(path, &error))
    }

    /// The cause of an error reads on from the name of the file.
    pub fn verified(bytes: Vec<u8>, signature: &str) -> Result<Self> {
        let signature = armour::tidy(signature, "SSH SIGNATURE").to_string();
        let (signer, parsed) = parse_signature(&signature)?;
        if !signer.has_signed(&bytes, &parsed) {
            let resaved = bytes.contains(&b'\r') || !bytes.starts_with(b"{");
            let hint = if resaved { " (its line endings or encoding look changed)" } else { "" };
            let cause = format!("does not match its signature, so one of them was altered{hint}");
            return Err(Error::failed(cause, GET_THE_ORIGINAL));
        }
        Ok(Self { bytes, signature, signer })
    }

    pub fn document(&self) -> Document {
        Document::of(&self.bytes)
    }

    /// The cause of an error reads on from the name of the file.
    pub(super) fn parse<T: DeserializeOwned>(&self, schema: &str) -> Result<T> {
        durable::parse_versioned(&self.bytes, schema).map_err(|error| {
            Error::failed(
                format!("is signed but is no valid {}: {error}", Document::of(&self.bytes)),
                "use the version of nullproof that wrote it",
            )
        })
    }

    /// The exact contents of the file.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn signature(&self) -> &str {
        &self.signature
    }

    /// Stores `path` and `path.sig`. At no moment does `path` exist without its own signature: an
    /// older file and its token go first, though not before the new one is safely on the disk.
    pub fn write(&self, path: &Path) -> io::Result<()> {
        self.stage(path)?.put_in_place()
    }

    /// The first half of [`Self::write`], which takes all the room and replaces nothing.
    pub fn stage<'a>(&self, path: &'a Path) -> io::Result<Staged<'a>> {
        let report = durable::stage(path, &self.bytes, SHARED)?;
        let signature = durable::stage(&signature_path(path), self.signature.as_bytes(), SHARED)?;
        Ok(Staged { path, report, signature })
    }

    /// The signer's, as `ssh-keygen -l` shows it.
    pub fn fingerprint(&self) -> String {
        self.signer.fingerprint()
    }

    /// The file's, as `b3sum` shows it.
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
        durable::remove(&token_path(path))?;
        signature.persist(signature_path(path))?;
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

pub(super) fn signature_path(file: &Path) -> PathBuf {
    durable::with_suffix(file, ".sig")
}

pub(super) fn token_path(file: &Path) -> PathBuf {
    durable::with_suffix(file, ".tsr")
}

/// For an `error` whose cause reads on from the name of a file.
pub(super) fn about(path: &Path, error: &Error) -> Error {
    Error::failed(format!("{path:?} {}", error.cause()), error.remedy())
}

fn read_document(path: &Path) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    std::fs::File::open(regular(path)?)?.take(Document::HEAD as u64).read_to_end(&mut head)?;
    durable::read_limited(path, Document::of(&head).max_bytes())
}

fn parse_signature(text: &str) -> Result<(Signer, SshSig)> {
    let damaged = |cause: String| {
        Error::failed(format!("has a damaged signature: {cause}"), GET_THE_ORIGINAL)
    };
    let other_type = |algorithm: Algorithm| {
        Error::failed(
            format!("is signed with a key of type {algorithm}, not Ed25519 or P-256"),
            "check that signature with `ssh-keygen -Y verify`",
        )
    };
    let parsed = SshSig::from_pem(text.trim_matches([' ', '\n'])).map_err(|error| match error {
        ssh_key::Error::AlgorithmUnsupported { algorithm } => other_type(algorithm),
        _ => damaged(error.to_string()),
    })?;
    let signer = Signer::of(parsed.public_key().clone());
    if let Some(algorithm) = signer.unsupported_type() {
        Err(other_type(algorithm))
    } else if parsed.version() != SshSig::VERSION {
        Err(damaged(format!("its version is {}", parsed.version())))
    } else if parsed.namespace() != NAMESPACE {
        Err(damaged(format!("its namespace is {:?}, not {NAMESPACE:?}", parsed.namespace())))
    } else if !parsed.reserved().is_empty() {
        Err(damaged("its reserved field is not empty".into()))
    } else if signer.certificate().is_some_and(|it| seal_of(it) == Seal::Broken) {
        Err(damaged("its key's certificate was altered".into()))
    } else {
        Ok((signer, parsed))
    }
}
