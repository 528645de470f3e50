//! Asks a timestamp service for a token, over HTTP (RFC 3161, section 3.4).

use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use ureq::http::Uri;
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};

use super::message::{Claim, request};
use super::trust::{Distrust, verify_own_signature};
use crate::report::Signed;
use crate::store::remote::certificates;

/// For the whole exchange. A service that hangs must not hold up a bench.
const TIME_LIMIT: Duration = Duration::from_secs(15);
const TIME_AFTER_STOP: Duration = Duration::from_millis(500);
/// Where Debian, Fedora and SUSE keep the certificates that HTTPS trusts.
const SYSTEM_ROOTS: [&str; 3] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
];

/// The address of a timestamp service.
#[derive(Clone, Debug)]
pub struct Service(Uri);

impl FromStr for Service {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_web = |uri: &Uri| {
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.host().is_some_and(|host| !host.is_empty())
        };
        let uri = text.trim().parse().ok().filter(is_web);
        uri.map(Self).ok_or("it needs the form http://HOST/PATH or https://HOST/PATH")
    }
}

impl Service {
    /// Its name in messages. The rest of the address may hold a password.
    pub fn host(&self) -> &str {
        self.0.host().unwrap_or_default()
    }

    /// [`Self::stamp`], given up soon after `go_on` says no.
    pub fn stamp_while(&self, signed: &Signed, go_on: &dyn Fn() -> bool) -> io::Result<Vec<u8>> {
        let (service, signed, (sender, reply)) = (self.clone(), signed.clone(), mpsc::channel());
        std::thread::Builder::new().spawn(move || sender.send(service.stamp(&signed)))?;
        loop {
            match reply.recv_timeout(TIME_AFTER_STOP) {
                Err(RecvTimeoutError::Timeout) if go_on() => {}
                result => {
                    return result.unwrap_or_else(|_| Err(io::Error::other("the run was stopped")));
                }
            }
        }
    }

    /// The service's reply, if that is an intact token for `signed`. Only two digests are sent.
    fn stamp(&self, signed: &Signed) -> io::Result<Vec<u8>> {
        let request = request(signed).map_err(io::Error::other)?;
        let post = self.agent().post(&self.0).content_type("application/timestamp-query");
        let mut response = post.send(request).map_err(ureq::Error::into_io)?;
        if !response.status().is_success() {
            return Err(io::Error::other(format!("it answered {}", response.status())));
        }
        let body = response.body_mut().with_config().limit(Signed::MAX_TOKEN_BYTES);
        let token = body.read_to_vec().map_err(ureq::Error::into_io)?;
        let refused = |fault: &str| io::Error::other(format!("its answer {fault}"));
        let claim = Claim::of(&token, signed).map_err(refused)?;
        if !claim.covers_signature {
            return Err(refused("is to another request"));
        }
        let doubt = match verify_own_signature(&token, signed) {
            Ok(_) => None,
            Err(Distrust::False(fault)) => return Err(refused(&fault)),
            Err(Distrust::Unconfirmed(why)) => Some(why),
        };
        // It is kept, since the fault may be this computer's.
        for doubt in doubt.into_iter().chain(claim.conflict_with(&signed.report)) {
            tracing::warn!("the timestamp token from {} {doubt}", self.host());
        }
        Ok(token)
    }

    fn agent(&self) -> ureq::Agent {
        let address = self.host().trim_matches(['[', ']']).parse::<IpAddr>();
        let is_local = self.host() == "localhost" || address.is_ok_and(|ip| ip.is_loopback());
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(certificates::provider())
            .root_certs(system_roots());
        ureq::Agent::config_builder()
            .timeout_global(Some(TIME_LIMIT))
            .http_status_as_error(false)
            .max_redirects(0)
            .proxy(ureq::Proxy::try_from_env().filter(|_| !is_local))
            .user_agent(env!("CARGO_PKG_NAME"))
            .tls_config(tls.build())
            .build()
            .into()
    }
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
