//! NBD URIs (NetworkBlockDevice/nbd, doc/uri.md).

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::net::ToSocketAddrs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::base::text::printable;
use crate::base::{Error, Result};

const DEFAULT_PORT: u16 = 10809;
/// The protocol's limit on a string.
const MAX_EXPORT_NAME: usize = 4096;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

/// What an `nbds` URI says about TLS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tls {
    pub certificates: Option<PathBuf>,
    hostname: Option<String>,
}

/// Shows in one spelling, whichever it was parsed from, and without the parameters of TLS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Uri {
    pub address: Address,
    pub export: Vec<u8>,
    pub tls: Option<Tls>,
}

impl Uri {
    /// The default export of the server on this socket.
    pub fn unix(socket: impl Into<PathBuf>) -> Self {
        Self { address: Address::Unix(socket.into()), export: Vec::new(), tls: None }
    }

    /// `None` if `text` is no NBD URI at all.
    pub fn parse(text: &str) -> Option<Result<Self>> {
        let (scheme, rest) = text.split_once("://")?;
        let scheme = scheme.to_ascii_lowercase();
        let refuse =
            |why: &str, remedy| Err(Error::refused(format!("{} {why}", printable(text)), remedy));
        let forms =
            "write nbd://HOST[:PORT]/EXPORT or nbd+unix:///EXPORT?socket=PATH, with nbds for TLS";
        Some(match scheme.split('+').next() {
            Some("nbd" | "nbds") => match Self::parse_parts(&scheme, rest) {
                Ok(uri) => Ok(uri),
                Err(why) => refuse(why, forms),
            },
            _ => return None,
        })
    }

    /// TLS does not make it another disk.
    pub(super) fn without_tls(&self) -> Self {
        Self { tls: None, ..self.clone() }
    }

    /// The name that the server's certificate must have.
    pub(super) fn certified_name(&self) -> &str {
        match (self.tls.as_ref().and_then(|tls| tls.hostname.as_ref()), &self.address) {
            (Some(host), _) | (None, Address::Tcp { host, .. }) => host,
            (None, Address::Unix(_)) => "localhost",
        }
    }

    /// This export under each address that its host has. Makes no connection.
    pub fn resolved(&self) -> Vec<String> {
        let Address::Tcp { host, port } = &self.address else {
            return vec![self.without_tls().to_string()];
        };
        let found = (host.as_str(), *port).to_socket_addrs().into_iter().flatten();
        let at = |host| Self { address: Address::Tcp { host, port: *port }, ..self.without_tls() };
        found.map(|address| at(address.ip().to_canonical().to_string()).to_string()).collect()
    }

    fn parse_parts(scheme: &str, rest: &str) -> Result<Self, &'static str> {
        if rest.contains(['#', '\0']) || rest.contains("%00") {
            return Err("has a fragment or a NUL (write a # in a name as %23)");
        }
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
        let export: Vec<u8> = percent_decode_str(export).collect();
        if export.len() > MAX_EXPORT_NAME {
            return Err("has an export name of more than 4,096 bytes");
        }
        let mut parameters = Parameters::parse(query)?;
        let (protocol, transport) = scheme.split_once('+').unwrap_or((scheme, "tcp"));
        let address = match transport {
            "tcp" => tcp_address(authority).ok_or("has no valid host and port")?,
            "unix" if !authority.is_empty() => return Err("has a host beside its socket"),
            "unix" => Address::Unix(parameters.take("socket").ok_or("names no socket")?.into()),
            _ => return Err("names a transport that is not supported"),
        };
        let tls = (protocol == "nbds").then(|| Tls {
            certificates: parameters.take("tls-certificates").map(PathBuf::from),
            hostname: parameters.take("tls-hostname").map(|name| name.to_string_lossy().into()),
        });
        // A parameter that is passed over could have meant another disk.
        match (parameters.0.is_empty(), &tls) {
            (true, _) => Ok(Self { address, export, tls }),
            (_, None) => Err("has a parameter that it does not take, or one twice"),
            (_, Some(_)) => Err(
                "has a parameter twice, or one for TLS other than tls-certificates and tls-hostname",
            ),
        }
    }
}

/// Spells a path or an NBD URI so that it means the same in any working folder. Links stay links,
/// since one under /dev/disk outlasts the name that it leads to.
pub fn absolute_target(target: &OsStr) -> Result<String> {
    let unusable = |why: &dyn fmt::Display| {
        Error::usage(format!("cannot use the target {target:?}: {why}"), "give its absolute path")
    };
    let absolute = |path: &Path| std::path::absolute(path).map_err(|error| unusable(&error));
    let Some(uri) = target.to_str().and_then(Uri::parse).transpose()? else {
        let path = absolute(target.as_ref())?.into_os_string();
        return path.into_string().map_err(|_| {
            Error::usage(format!("the path of {target:?} is not UTF-8"), "name a link to it")
        });
    };
    let mut parameters = Vec::new();
    if let Address::Unix(socket) = &uri.address {
        parameters.push(("socket", absolute(socket)?.into_os_string()));
    }
    if let Some(Tls { certificates, hostname }) = &uri.tls {
        let certificates = certificates.as_deref().map(absolute).transpose()?;
        parameters.extend(certificates.map(|folder| ("tls-certificates", folder.into())));
        parameters.extend(hostname.as_ref().map(|name| ("tls-hostname", name.into())));
    }
    let mut text = uri.to_string();
    text.truncate(text.find('?').unwrap_or(text.len()));
    for (index, (name, value)) in parameters.iter().enumerate() {
        let (mark, value) = (if index == 0 { '?' } else { '&' }, value.as_bytes());
        text += &format!("{mark}{name}={}", percent_encode(value, ESCAPED));
    }
    Ok(text)
}

/// Those that nothing has taken yet.
struct Parameters<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Parameters<'a> {
    fn parse(query: &'a str) -> Result<Self, &'static str> {
        let split = |part: &'a str| part.split_once('=').filter(|(_, value)| !value.is_empty());
        let pairs = query.split('&').filter(|part| !part.is_empty()).map(split);
        pairs.collect::<Option<_>>().map(Self).ok_or("has a parameter without a value")
    }

    fn take(&mut self, wanted: &str) -> Option<OsString> {
        let (_, value) = self.0.remove(self.0.iter().position(|(name, _)| *name == wanted)?);
        Some(OsString::from_vec(percent_decode_str(value).collect()))
    }
}

fn tcp_address(authority: &str) -> Option<Address> {
    let (host, port) = match authority.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']')?,
        None => authority.split_at(authority.find(':').unwrap_or(authority.len())),
    };
    let port = if port.is_empty() { DEFAULT_PORT } else { port.strip_prefix(':')?.parse().ok()? };
    let valid = |c: char| c.is_ascii_alphanumeric() || ".-_:".contains(c);
    (!host.is_empty() && host.chars().all(valid))
        .then(|| Address::Tcp { host: host.to_ascii_lowercase(), port })
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let export = percent_encode(&self.export, ESCAPED);
        f.write_str(if self.tls.is_some() { "nbds" } else { "nbd" })?;
        match &self.address {
            Address::Tcp { host, port } if host.contains(':') => {
                write!(f, "://[{host}]:{port}/{export}")
            }
            Address::Tcp { host, port } => write!(f, "://{host}:{port}/{export}"),
            Address::Unix(path) => {
                let path = std::fs::canonicalize(path).unwrap_or_else(|_| path.clone());
                let socket = percent_encode(path.as_os_str().as_bytes(), ESCAPED);
                write!(f, "+unix:///{export}?socket={socket}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fragment_or_a_nul_is_refused() {
        for text in ["nbd://host/disk#part", "nbd://host/a%00b", "nbd://host/a\0b"] {
            assert!(Uri::parse(text).unwrap().is_err(), "{text}");
        }
    }

    #[test]
    fn each_spelling_has_one_canonical_form() {
        for (text, canonical) in [
            ("nbd://Example.com", "nbd://example.com:10809/"),
            ("NBD://[::1]:99/a%20b", "nbd://[::1]:99/a%20b"),
            ("nbds://host/a?tls-certificates=pki&tls-hostname=b", "nbds://host:10809/a"),
            ("nbd://host//disk", "nbd://host:10809//disk"),
            ("nbd+unix://?socket=/no/such%3f", "nbd+unix:///?socket=/no/such%3F"),
        ] {
            assert_eq!(Uri::parse(text).unwrap().unwrap().to_string(), canonical);
        }
    }

    #[test]
    fn an_absolute_target_keeps_every_parameter() {
        let here = std::env::current_dir().unwrap();
        let text = absolute_target(
            "nbds+unix:///a?tls-hostname=h&socket=s&tls-certificates=c%26".as_ref(),
        );
        let tls = Tls { certificates: Some(here.join("c&")), hostname: Some("h".into()) };
        let wanted = Uri { export: "a".into(), tls: Some(tls), ..Uri::unix(here.join("s")) };
        assert_eq!(Uri::parse(&text.unwrap()).unwrap().unwrap(), wanted);
        assert_eq!(
            absolute_target("d.img".as_ref()).unwrap(),
            here.join("d.img").to_str().unwrap()
        );
    }

    #[test]
    fn what_is_not_understood_is_refused() {
        for text in [
            "nbd://",
            "nbd://host:port",
            "nbd://host:65536",
            "nbd://[::1",
            "nbd://host/?socket=s",
            "nbd+unix:///disk",
            "nbd+unix://disk?socket=s",
            "nbd+unix:///?socket=a&socket=b",
            "nbd+vsock://2",
            "nbd+unix:///?socket=s&tls-certificates=pki",
            "nbds://host?tls-verify-peer=false",
        ] {
            assert!(Uri::parse(text).unwrap().is_err(), "{text}");
        }
        assert!(Uri::parse("nbd.img").is_none() && Uri::parse("nbdx://a").is_none());
    }
}
