//! NBD URIs (NetworkBlockDevice/nbd, doc/uri.md).

use std::ffi::OsString;
use std::fmt;
use std::net::ToSocketAddrs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::base::text::printable;
use crate::base::{Error, Result};

const DEFAULT_PORT: u16 = 10809;
/// The protocol's limit on a string.
const MAX_EXPORT_NAME: usize = 4096;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

#[derive(Debug, PartialEq, Eq)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

/// Shows in one spelling, whichever it was parsed from.
#[derive(Debug, PartialEq, Eq)]
pub struct Uri {
    pub address: Address,
    pub export: Vec<u8>,
}

impl Uri {
    /// `None` if `text` is no NBD URI at all.
    pub fn parse(text: &str) -> Option<Result<Self>> {
        let (scheme, rest) = text.split_once("://")?;
        let scheme = scheme.to_ascii_lowercase();
        let refuse =
            |why: &str, remedy| Err(Error::refused(format!("{} {why}", printable(text)), remedy));
        let forms = "write nbd://HOST[:PORT]/EXPORT or nbd+unix:///EXPORT?socket=PATH";
        Some(match scheme.split('+').next() {
            Some("nbds") => refuse(
                "needs TLS, and nbds:// targets are not supported",
                "forward it to a local socket with nbdkit's nbd plugin or ssh, and name that",
            ),
            Some("nbd") => match Self::parse_parts(&scheme, rest) {
                Ok(uri) => Ok(uri),
                Err(why) => refuse(why, forms),
            },
            _ => return None,
        })
    }

    /// This export under each address that its host has. Makes no connection.
    pub fn resolved(&self) -> Vec<String> {
        let Address::Tcp { host, port } = &self.address else { return vec![self.to_string()] };
        let found = (host.as_str(), *port).to_socket_addrs().into_iter().flatten();
        let at = |host| Self {
            address: Address::Tcp { host, port: *port },
            export: self.export.clone(),
        };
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
        // A parameter that is passed over could have meant another disk.
        let parameters: Vec<_> = query.split('&').filter(|part| !part.is_empty()).collect();
        let address = match (scheme, &parameters[..]) {
            ("nbd", []) => tcp_address(authority).ok_or("has no valid host and port")?,
            ("nbd", _) => return Err("has parameters, which nbd:// does not take"),
            ("nbd+unix", _) if !authority.is_empty() => return Err("has a host beside its socket"),
            ("nbd+unix", [only]) => unix_address(only).ok_or("names no socket")?,
            ("nbd+unix", _) => return Err("must have socket=PATH as its one parameter"),
            _ => return Err("names a transport that is not supported"),
        };
        Ok(Self { address, export })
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

fn unix_address(parameter: &str) -> Option<Address> {
    let path: Vec<u8> = percent_decode_str(parameter.strip_prefix("socket=")?).collect();
    (!path.is_empty()).then(|| Address::Unix(OsString::from_vec(path).into()))
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let export = percent_encode(&self.export, ESCAPED);
        match &self.address {
            Address::Tcp { host, port } if host.contains(':') => {
                write!(f, "nbd://[{host}]:{port}/{export}")
            }
            Address::Tcp { host, port } => write!(f, "nbd://{host}:{port}/{export}"),
            Address::Unix(path) => {
                let path = std::fs::canonicalize(path).unwrap_or_else(|_| path.clone());
                let socket = percent_encode(path.as_os_str().as_bytes(), ESCAPED);
                write!(f, "nbd+unix:///{export}?socket={socket}")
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
            ("nbd://host//disk", "nbd://host:10809//disk"),
            ("nbd+unix://?socket=/no/such%3f", "nbd+unix:///?socket=/no/such%3F"),
        ] {
            assert_eq!(Uri::parse(text).unwrap().unwrap().to_string(), canonical);
        }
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
            "nbds+unix:///?socket=s",
        ] {
            assert!(Uri::parse(text).unwrap().is_err(), "{text}");
        }
        assert!(Uri::parse("nbd.img").is_none() && Uri::parse("nbdx://a").is_none());
    }
}
