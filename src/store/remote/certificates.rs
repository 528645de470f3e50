//! TLS credentials, from a folder laid out as QEMU and libnbd expect.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use super::ec_key;
use crate::base::{Error, Result};

const AUTHORITY: &str = "ca-cert.pem";
pub const REVOKED: &str = "ca-crl.pem";

pub fn provider() -> Arc<CryptoProvider> {
    #[expect(deprecated, reason = "only for lacking post-quantum key exchange, as the docs say")]
    Arc::new(ring::default_provider())
}

/// Whose certificate and key the folder holds.
#[derive(Clone, Copy)]
pub enum Side {
    Server,
    Client,
}

impl Side {
    /// The names of the certificate and the key.
    fn files(self) -> (&'static str, &'static str) {
        match self {
            Self::Server => ("server-cert.pem", "server-key.pem"),
            Self::Client => ("client-cert.pem", "client-key.pem"),
        }
    }
}

pub struct Folder<'a> {
    pub path: &'a Path,
    pub side: Side,
}

impl Folder<'_> {
    pub fn roots(&self) -> Result<Arc<RootCertStore>> {
        let mut roots = RootCertStore::empty();
        for certificate in self.load::<CertificateDer>(AUTHORITY)? {
            roots.add(certificate).map_err(|why| self.unusable(AUTHORITY, why))?;
        }
        Ok(roots.into())
    }

    pub fn revoked(&self) -> Result<Vec<CertificateRevocationListDer<'static>>> {
        if self.has(REVOKED) { self.load(REVOKED) } else { Ok(Vec::new()) }
    }

    /// This side's chain and key.
    pub fn identity(&self) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
        let (certificate, key) = self.side.files();
        let chain = self.load(certificate)?;
        Ok((chain, ec_key::normalized(self.load(key)?.swap_remove(0))))
    }

    pub fn unsuitable_key(&self, why: rustls::Error) -> Error {
        let (certificate, key) = self.side.files();
        let kinds = "an RSA, P-256, P-384 or Ed25519 key";
        self.unusable(key, format!("it is not {kinds} that suits {certificate} ({why})"))
    }

    pub fn unusable(&self, file: &str, why: impl Display) -> Error {
        let (certificate, key) = self.side.files();
        let remedy = match self.side {
            Side::Server => {
                format!(
                    "give --tls-certificates a folder with {AUTHORITY}, {certificate} and {key}"
                )
            }
            Side::Client => format!(
                "add tls-certificates=DIR to the URI, for a folder with {AUTHORITY} and, if the \
                 server asks for them, {certificate} and {key}"
            ),
        };
        Error::refused(format!("cannot use {}: {why}", self.path.join(file).display()), remedy)
    }

    /// A dangling link counts, so that it cannot pass for "nothing is revoked".
    fn has(&self, file: &str) -> bool {
        self.path.join(file).symlink_metadata().is_ok()
    }

    /// Never empty.
    fn load<T: PemObject>(&self, file: &str) -> Result<Vec<T>> {
        let items = T::pem_file_iter(self.path.join(file));
        match items.and_then(Iterator::collect::<Result<Vec<T>, _>>) {
            Ok(items) if items.is_empty() => {
                Err(self.unusable(file, "it holds no PEM data of that kind"))
            }
            loaded => loaded.map_err(|why| self.unusable(file, why)),
        }
    }
}

/// Accepts only a server whose certificate the folder's authority signed and has not revoked.
pub(super) fn client_config(given: Option<&Path>) -> Result<Arc<ClientConfig>> {
    let path = given.map_or_else(default_folder, PathBuf::from);
    let folder = Folder { path: &path, side: Side::Client };
    let verifier = WebPkiServerVerifier::builder_with_provider(folder.roots()?, provider())
        .with_crls(folder.revoked()?)
        .build()
        .map_err(|why| folder.unusable(REVOKED, why))?;
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|why| folder.unusable("", why))?
        .with_webpki_verifier(verifier);
    if !folder.has(Side::Client.files().0) {
        return Ok(builder.with_no_client_auth().into());
    }
    let (chain, key) = folder.identity()?;
    Ok(builder.with_client_auth_cert(chain, key).map_err(|why| folder.unsuitable_key(why))?.into())
}

/// Where libnbd's programs look.
fn default_folder() -> PathBuf {
    let home = std::env::home_dir().filter(|_| !rustix::process::geteuid().is_root());
    let own =
        home.iter().flat_map(|home| [".pki/libnbd", ".config/pki/libnbd"].map(|it| home.join(it)));
    own.into_iter().find(|folder| folder.is_dir()).unwrap_or_else(|| "/etc/pki/libnbd".into())
}
