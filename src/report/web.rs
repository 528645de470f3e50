//! The HTTP client of timestamps and uploads. It verifies TLS, and follows no redirect.

use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use ureq::config::ConfigBuilder;
use ureq::http::Uri;
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};
use ureq::typestate::AgentScope;

use crate::store::remote::certificates;

const TIME_AFTER_STOP: Duration = Duration::from_millis(500);
/// Where Debian, Fedora and SUSE keep the certificates that HTTPS trusts.
const SYSTEM_ROOTS: [&str; 3] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
];

pub fn parse_address(text: &str) -> Result<Uri, &'static str> {
    let is_web = |uri: &Uri| {
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.host().is_some_and(|host| !host.is_empty())
    };
    let uri = text.trim().parse().ok().filter(is_web);
    uri.ok_or("it needs the form http://HOST/PATH or https://HOST/PATH")
}

pub fn is_local(address: &Uri) -> bool {
    let host = address.host().unwrap_or_default();
    let number = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host == "localhost" || number.is_ok_and(|ip| ip.is_loopback())
}

/// The settings for requests to `address`. The caller adds its time limits.
pub fn client_for(address: &Uri) -> ConfigBuilder<AgentScope> {
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(certificates::provider())
        .root_certs(system_roots());
    ureq::Agent::config_builder()
        .http_status_as_error(false)
        .max_redirects(0)
        .proxy(ureq::Proxy::try_from_env().filter(|_| !is_local(address)))
        .user_agent(env!("CARGO_PKG_NAME"))
        .tls_config(tls.build())
}

fn system_roots() -> RootCerts {
    let chosen = std::env::var_os("SSL_CERT_FILE").map(PathBuf::from);
    let mut files = chosen.into_iter().chain(SYSTEM_ROOTS.map(PathBuf::from));
    let bundle = files.find_map(|path| std::fs::read(path).ok()).unwrap_or_default();
    let certificates = parse_pem(&bundle).map_while(Result::ok).filter_map(|item| match item {
        PemItem::Certificate(certificate) => Some(certificate),
        _ => None,
    });
    RootCerts::new_with_certs(&certificates.collect::<Vec<_>>())
}

/// Runs an exchange on a thread of its own, and gives it up soon after `go_on` says no.
pub fn unless_stopped<T: Send + 'static>(
    go_on: &dyn Fn() -> bool,
    exchange: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (sender, reply) = mpsc::channel();
    std::thread::Builder::new().spawn(move || sender.send(exchange()))?;
    loop {
        match reply.recv_timeout(TIME_AFTER_STOP) {
            Err(RecvTimeoutError::Timeout) if go_on() => {}
            result => {
                return result.unwrap_or_else(|_| Err(io::Error::other("the run was stopped")));
            }
        }
    }
}
