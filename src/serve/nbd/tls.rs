//! The server's side of TLS.

use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::server::WebPkiClientVerifier;
use tokio_rustls::TlsAcceptor;

use crate::base::Result;
use crate::store::remote::certificates::{self, Folder, REVOKED, Side};

/// Accepts only clients whose certificate the folder's authority signed and has not revoked.
pub fn acceptor(path: &Path) -> Result<TlsAcceptor> {
    let (folder, provider) = (Folder { path, side: Side::Server }, certificates::provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(folder.roots()?, provider.clone())
        .with_crls(folder.revoked()?)
        .build()
        .map_err(|why| folder.unusable(REVOKED, why))?;
    let (chain, key) = folder.identity()?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|why| folder.unusable("", why))?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)
        .map_err(|why| folder.unsuitable_key(why))?;
    // NBD clients do not resume sessions.
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}
