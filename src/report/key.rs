//! The key that signs reports: the user's, in a file or in ssh-agent, or one made on first use.

use std::io;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use ssh_key::private::Ed25519Keypair;
use ssh_key::{HashAlg, LineEnding, PrivateKey, Signature, SshSig};
use zeroize::Zeroizing;

use super::agent::Agent;
use super::armour;
use super::signer::{NAMESPACE, Signer, objection_to};
use crate::base::durable::{self, PRIVATE, SHARED};
use crate::base::text::read_user_file;
use crate::base::{Error, Result};

const DEFAULT_KEY: &str = "signing_key";
const DEFAULT_SIGNERS: &str = "allowed_signers";
const HASH: HashAlg = HashAlg::Sha512;
const CERTIFICATE_ENDING: &str = "-cert.pub";
const MAKE_ONE: &str = "name an OpenSSH Ed25519 or P-256 key, as `ssh-keygen -t ed25519` makes";
const ADD_IT: &str = "give the key to ssh-agent with `ssh-add`, or name its private file";

#[derive(Debug)]
pub struct Key {
    public: Signer,
    private: Private,
    /// The file that the user named.
    path: PathBuf,
}

#[derive(Debug)]
enum Private {
    Loaded(Box<PrivateKey>),
    InAgent(Agent),
}

impl Key {
    /// Loads an OpenSSH private key, or the public key or certificate of one that ssh-agent holds.
    /// `passphrase` is called only for a private key that has one.
    pub fn load(
        path: &Path,
        passphrase: impl FnOnce() -> Result<Zeroizing<String>>,
    ) -> Result<Self> {
        let text = read_user_file(path).map_err(|error| unusable(path, error, MAKE_ONE))?;
        let key = match Signer::parse(&text.split_whitespace().collect::<Vec<_>>().join(" ")) {
            Ok(public) => Self::of_public(path, public, passphrase)?,
            Err(_) => {
                let private = decrypt(path, &text, passphrase)?;
                let public = Signer::of(private.public_key().clone());
                Self { public, private: Private::Loaded(private), path: path.into() }
            }
        };
        key.check().map(|()| key)
    }

    /// `NAME-cert.pub` signs with the private key `NAME`, if that is there and no agent has it.
    fn of_public(
        path: &Path,
        public: Signer,
        passphrase: impl FnOnce() -> Result<Zeroizing<String>>,
    ) -> Result<Self> {
        if let Some(kind) = public.unsupported_type() {
            return Err(unusable(path, other_type(kind), MAKE_ONE));
        }
        let with = |private| Self { public: public.clone(), private, path: path.into() };
        let in_agent = Agent::from_environment().map(|agent| with(Private::InAgent(agent)));
        let beside = path.to_str().and_then(|name| name.strip_suffix(CERTIFICATE_ENDING));
        match (in_agent, beside.map(Path::new).filter(|file| file.exists())) {
            (Ok(key), None) => Ok(key),
            (Ok(key), Some(_)) if key.sign(b"", &|| true).is_ok() => Ok(key),
            (_, Some(file)) => {
                let text = read_user_file(file).map_err(|error| unusable(file, error, MAKE_ONE))?;
                Ok(with(Private::Loaded(decrypt(file, &text, passphrase)?)))
            }
            (Err(error), None) => {
                Err(unusable(path, format!("it is a public key, and {error}"), ADD_IT))
            }
        }
    }

    /// Refuses a key whose signature would be missing or worthless. That must be found before an
    /// erase, not after it.
    pub fn check(&self) -> Result<()> {
        let remedy = match self.private {
            _ if self.check_certificate().is_err() => {
                "get a new one from your authority, made with `ssh-keygen -s CA -n NAME`"
            }
            Private::InAgent(_) => ADD_IT,
            Private::Loaded(_) => MAKE_ONE,
        };
        self.sign(b"", &|| true).map(drop).map_err(|error| unusable(&self.path, error, remedy))
    }

    fn check_certificate(&self) -> io::Result<()> {
        let objection = self.public.certificate().and_then(|it| objection_to(it, Timestamp::now()));
        objection.map_or(Ok(()), |it| Err(io::Error::other(format!("the certificate {it}"))))
    }

    /// Loads the state folder's key, making it if there is none. `made` is told of a new key.
    pub fn of_state(state: &Path, made: impl FnOnce(&Self)) -> Result<Self> {
        let path = state.join(DEFAULT_KEY);
        let unwritable = |error: io::Error| {
            Error::refused(
                format!("cannot store a signing key in {state:?}: {error}"),
                "name a folder that you can write with --state-dir",
            )
        };
        let is_new = !path.exists() && create(&path).map_err(unwritable)?;
        let key = Self::load(&path, || {
            Err(Error::refused(format!("{path:?} has a passphrase"), "name it with --key"))
        })?;
        key.publish(&path, &Self::signers_of_state(state), is_new).map_err(unwritable)?;
        if is_new {
            made(&key);
        }
        Ok(key)
    }

    /// The `allowed_signers` file that lists the state folder's key.
    pub fn signers_of_state(state: &Path) -> PathBuf {
        state.join(DEFAULT_SIGNERS)
    }

    pub fn fingerprint(&self) -> String {
        self.public.fingerprint()
    }

    pub fn public(&self) -> &Signer {
        &self.public
    }

    /// As an `allowed_signers` file lists it.
    pub fn signers_line(&self) -> io::Result<String> {
        let public = self.public.to_line().map_err(io::Error::other)?;
        Ok(format!("nullproof namespaces=\"{NAMESPACE}\" {public}"))
    }

    /// The armoured SSH signature of `message`. Unless `go_on`, it hardly waits for an agent.
    pub(super) fn sign(&self, message: &[u8], go_on: &dyn Fn() -> bool) -> io::Result<String> {
        self.check_certificate()?;
        let value = match &self.private {
            Private::Loaded(key) => {
                key.sign(NAMESPACE, HASH, message).map_err(io::Error::other)?.signature().clone()
            }
            Private::InAgent(agent) => self.ask(agent, message, go_on)?,
        };
        let signature = SshSig::new(self.public.data().clone(), NAMESPACE, HASH, value)
            .map_err(io::Error::other)?;
        // A faulty card, or a certificate beside another key, would spoil a report for good.
        if !self.public.has_signed(message, &signature) {
            return Err(io::Error::other("its signature does not match its public key"));
        }
        signature.to_pem(LineEnding::LF).map_err(io::Error::other)
    }

    /// An agent may hold a key with its certificate, without it, or both.
    fn ask(
        &self,
        agent: &Agent,
        message: &[u8],
        go_on: &dyn Fn() -> bool,
    ) -> io::Result<Signature> {
        let data = SshSig::signed_data(NAMESPACE, HASH, message).map_err(io::Error::other)?;
        let mut signature = agent.sign(self.public.plain(), &data, go_on)?;
        if signature.is_none() && self.public.certificate().is_some() {
            signature = agent.sign(self.public.data(), &data, go_on)?;
        }
        signature.ok_or_else(|| io::Error::other("ssh-agent lacks the key, is locked, or declined"))
    }

    /// Writes the public files of a new key, and those that a kill kept from being written.
    fn publish(&self, path: &Path, signers: &Path, is_new: bool) -> io::Result<()> {
        let public = self.public.to_line().map_err(io::Error::other)?;
        let public_path = durable::with_suffix(path, ".pub");
        if is_new || !public_path.exists() {
            durable::replace(&public_path, format!("{public}\n").as_bytes(), SHARED)?;
        }
        if is_new || !signers.exists() {
            // Earlier keys stay listed, since their reports still need checking.
            let earlier = read_user_file(signers).unwrap_or_default();
            let own = self.signers_line()?;
            let lines = earlier.lines().filter(|line| *line != own).chain([&*own, ""]);
            durable::replace(signers, lines.collect::<Vec<_>>().join("\n").as_bytes(), SHARED)?;
        }
        Ok(())
    }
}

/// Makes a key at `path`. `false` if another process was first, whose key then stays.
fn create(path: &Path) -> io::Result<bool> {
    let seed = Zeroizing::new(crate::base::random_bytes()?);
    let mut key = PrivateKey::from(Ed25519Keypair::from_seed(&seed));
    key.set_comment("nullproof");
    let text = key.to_openssh(LineEnding::LF).map_err(io::Error::other)?;
    match durable::stage(path, text.as_bytes(), PRIVATE)?.persist_noclobber(path) {
        Ok(_) => durable::sync_folder_of(path).map(|()| true),
        Err(lost) if lost.error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        Err(failure) => Err(failure.error),
    }
}

fn unusable(path: &Path, cause: impl std::fmt::Display, remedy: &str) -> Error {
    Error::refused(format!("cannot sign with {path:?}: {cause}"), remedy)
}

fn other_type(kind: ssh_key::Algorithm) -> String {
    format!("its type is {kind}")
}

fn decrypt(
    path: &Path,
    text: &str,
    passphrase: impl FnOnce() -> Result<Zeroizing<String>>,
) -> Result<Box<PrivateKey>> {
    let key = parse(armour::tidy(text, "OPENSSH PRIVATE KEY").trim())
        .map_err(|cause| unusable(path, cause, MAKE_ONE))?;
    if !key.is_encrypted() {
        return Ok(key.into());
    }
    key.decrypt(passphrase()?.as_bytes()).map(Box::new).map_err(|_| {
        unusable(path, "the passphrase is wrong", "give the passphrase that ssh-keygen takes")
    })
}

fn parse(text: &str) -> Result<PrivateKey, String> {
    let label = text.strip_prefix("-----BEGIN ").and_then(|rest| rest.split_once('-'));
    match (PrivateKey::from_openssh(text), label) {
        (Ok(key), _) => match Signer::of(key.public_key().clone()).unsupported_type() {
            Some(kind) => Err(other_type(kind)),
            None => Ok(key),
        },
        (Err(ssh_key::Error::AlgorithmUnsupported { algorithm }), _) => Err(other_type(algorithm)),
        (Err(error), Some(("OPENSSH PRIVATE KEY", _))) => Err(format!("it is damaged ({error})")),
        (Err(_), Some((label, _))) => Err(format!("it is a PEM file of type {label:?}")),
        (Err(_), None) if text.starts_with("PuTTY") => Err("it is in PuTTY's format".into()),
        (Err(_), None) if text.contains(" AAAA") => Err("it is a damaged public key".into()),
        (Err(_), None) => Err("it holds no key".into()),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;

    #[test]
    fn racing_makers_end_with_one_key() {
        let (state, made) = (tempfile::tempdir().unwrap(), AtomicU32::new(0));
        let start = std::sync::Barrier::new(8);
        let make = || {
            start.wait();
            Key::of_state(state.path(), |_| _ = made.fetch_add(1, Ordering::Relaxed)).unwrap()
        };
        let keys = std::thread::scope(|scope| {
            [(); 8].map(|()| scope.spawn(make)).map(|thread| thread.join().unwrap().fingerprint())
        });
        assert!(keys.iter().all(|key| *key == keys[0]));
        assert_eq!(made.into_inner(), 1);
        let signers = std::fs::read_to_string(Key::signers_of_state(state.path())).unwrap();
        assert_eq!(signers.lines().count(), 1);
    }
}
