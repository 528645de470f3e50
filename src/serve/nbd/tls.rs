//! TLS credentials, from a folder laid out as QEMU's `tls-creds-x509` expects.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::base::{Error, Result};

const AUTHORITY: &str = "ca-cert.pem";
const REVOKED: &str = "ca-crl.pem";
const CERTIFICATE: &str = "server-cert.pem";
const KEY: &str = "server-key.pem";

/// Accepts only clients whose certificate the folder's authority signed and has not revoked.
pub fn acceptor(folder: &Path) -> Result<TlsAcceptor> {
    #[expect(deprecated, reason = "only for lacking post-quantum key exchange, as the docs say")]
    let provider = Arc::new(ring::default_provider());
    let verifier = client_verifier(folder, provider.clone())?;
    let chain = load(&folder.join(CERTIFICATE))?;
    let key_path = folder.join(KEY);
    let key = PrivateKeyDer::from_pem_file(&key_path).map_err(|why| unusable(&key_path, why))?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|why| unusable(folder, why))?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)
        .map_err(|why| unusable(&key_path, format!("it does not suit {CERTIFICATE} ({why})")))?;
    // NBD clients do not resume sessions.
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}

fn client_verifier(
    folder: &Path,
    provider: Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>> {
    let (authority, revoked) = (folder.join(AUTHORITY), folder.join(REVOKED));
    let mut roots = RootCertStore::empty();
    for certificate in load::<CertificateDer>(&authority)? {
        roots.add(certificate).map_err(|why| unusable(&authority, why))?;
    }
    // A dangling connection must not pass for "nothing is revoked".
    let lists = if revoked.symlink_metadata().is_ok() { load(&revoked)? } else { Vec::new() };
    let builder =
        WebPkiClientVerifier::builder_with_provider(roots.into(), provider).with_crls(lists);
    builder.build().map_err(|why| unusable(&revoked, why))
}

fn load<T: PemObject>(path: &Path) -> Result<Vec<T>> {
    match T::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<T>, _>>) {
        Ok(items) if items.is_empty() => Err(unusable(path, "it holds no PEM data of that kind")),
        loaded => loaded.map_err(|why| unusable(path, why)),
    }
}

fn unusable(path: &Path, why: impl Display) -> Error {
    Error::refused(
        format!("cannot use {}: {why}", path.display()),
        format!("give --tls-certificates a folder with {AUTHORITY}, {CERTIFICATE} and {KEY}"),
    )
}
