//! The key that signs reports: the user's OpenSSH key, or one made on first use.

use std::io;
use std::path::{Path, PathBuf};

use ssh_key::private::Ed25519Keypair;
use ssh_key::{Algorithm, HashAlg, LineEnding, PrivateKey, PublicKey};
use zeroize::Zeroizing;

use super::armour;
use crate::base::durable::{self, PRIVATE, SHARED};
use crate::base::text::read_user_file;
use crate::base::{Error, Result};

pub(super) const NAMESPACE: &str = "nullproof";
const DEFAULT_KEY: &str = "signing_key";
const DEFAULT_SIGNERS: &str = "allowed_signers";
const MAKE_ONE: &str = "name an OpenSSH Ed25519 private key, as `ssh-keygen -t ed25519` makes";

/// An Ed25519 key, ready to sign.
#[derive(Debug)]
pub struct Key(PrivateKey);

impl Key {
    /// Loads an OpenSSH private key. `passphrase` is called only if the key has one.
    pub fn load(
        path: &Path,
        passphrase: impl FnOnce() -> Result<Zeroizing<String>>,
    ) -> Result<Self> {
        let refuse = |cause: &str, remedy: &str| {
            Error::refused(format!("cannot sign with {path:?}: {cause}"), remedy)
        };
        let text = read_user_file(path).map_err(|error| refuse(&error.to_string(), MAKE_ONE))?;
        let mut key = parse(armour::tidy(&text, "OPENSSH PRIVATE KEY").trim())
            .map_err(|cause| refuse(&cause, MAKE_ONE))?;
        if key.is_encrypted() {
            key = key.decrypt(passphrase()?.as_bytes()).map_err(|_| {
                refuse("the passphrase is wrong", "give the passphrase that ssh-keygen takes")
            })?;
        }
        // A key that cannot sign must be found now, not after the erase.
        let key = Self(key);
        key.sign(b"").map_err(|error| refuse(&error.to_string(), MAKE_ONE))?;
        Ok(key)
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

    /// As `ssh-keygen -l` shows it.
    pub fn fingerprint(&self) -> String {
        self.0.fingerprint(HashAlg::Sha256).to_string()
    }

    pub fn public(&self) -> &PublicKey {
        self.0.public_key()
    }

    /// As an `allowed_signers` file lists it.
    pub fn signers_line(&self) -> io::Result<String> {
        let public = self.public().to_openssh().map_err(io::Error::other)?;
        Ok(format!("nullproof namespaces=\"{NAMESPACE}\" {public}"))
    }

    /// The armoured SSH signature of `message`.
    pub(super) fn sign(&self, message: &[u8]) -> ssh_key::Result<String> {
        self.0.sign(NAMESPACE, HashAlg::Sha512, message)?.to_pem(LineEnding::LF)
    }

    /// Writes the public files of a new key, and those that a kill kept from being written.
    fn publish(&self, path: &Path, signers: &Path, is_new: bool) -> io::Result<()> {
        let public = self.public().to_openssh().map_err(io::Error::other)?;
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

fn parse(text: &str) -> Result<PrivateKey, String> {
    let other_type = |algorithm: Algorithm| format!("its type is {algorithm}, not ssh-ed25519");
    let label = text.strip_prefix("-----BEGIN ").and_then(|rest| rest.split_once('-'));
    match (PrivateKey::from_openssh(text), label) {
        (Ok(key), _) if key.algorithm() == Algorithm::Ed25519 => Ok(key),
        (Ok(key), _) => Err(other_type(key.algorithm())),
        (Err(ssh_key::Error::AlgorithmUnsupported { algorithm }), _) => Err(other_type(algorithm)),
        (Err(error), Some(("OPENSSH PRIVATE KEY", _))) => Err(format!("it is damaged ({error})")),
        (Err(_), Some((label, _))) => Err(format!("it is a PEM file of type {label:?}")),
        (Err(_), None) if text.starts_with("PuTTY") => Err("it is in PuTTY's format".into()),
        (Err(_), None) if text.contains(" AAAA") => Err("it is a public key".into()),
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
