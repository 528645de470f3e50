//! The sockets that clients connect to, and the rule for which of them may go without TLS.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use rustix::net::sockopt;
use tokio::net::{TcpListener, UnixListener};

use super::connection::Stream;
use crate::base::{Error, Result};
use crate::serve::tcp::{self, cannot_listen};

const DEFAULT_PORT: u16 = 10809;
/// Lets several large replies go out before the client runs. The kernel may grant less.
const SEND_BUFFER_BYTES: usize = 1 << 20;
/// A client that vanished counts as attached, and holds up an erase, until probes find it gone.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);

pub enum Listener {
    Unix(UnixListener),
    Tcp(TcpListener),
}

/// A connection that belongs to no runtime yet.
pub enum Accepted {
    Unix(std::os::unix::net::UnixStream),
    Tcp(std::net::TcpStream),
}

impl Accepted {
    /// A second descriptor, which shows when the client has gone.
    pub fn watch(&self) -> io::Result<OwnedFd> {
        match self {
            Self::Unix(stream) => stream.as_fd().try_clone_to_owned(),
            Self::Tcp(stream) => stream.as_fd().try_clone_to_owned(),
        }
    }

    /// Gives it to the runtime of the calling task.
    pub fn register(self) -> io::Result<Stream> {
        Ok(match self {
            Self::Unix(stream) => Box::new(tokio::net::UnixStream::from_std(stream)?),
            Self::Tcp(stream) => Box::new(tokio::net::TcpStream::from_std(stream)?),
        })
    }
}

/// How far from this host a TCP listener may be reachable.
#[derive(Clone, Copy)]
pub enum Reach {
    Loopback,
    Anywhere,
}

impl Reach {
    fn check(self, address: SocketAddr) -> Result<()> {
        if matches!(self, Self::Anywhere) || address.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        Err(Error::refused(
            format!("on {address}, anyone on the network could read and write the disks"),
            "add --tls-certificates, or --insecure if you trust that network",
        ))
    }
}

impl Listener {
    /// One listener for each address that `name` stands for. None is bound unless all may be.
    pub fn bind_tcp(name: &str, reach: Reach) -> Result<Vec<Self>> {
        let addresses = tcp::resolve("--listen", name, Some(DEFAULT_PORT))?;
        addresses.iter().try_for_each(|address| reach.check(*address))?;
        Ok(tcp::bind_all(name, addresses)?.into_iter().map(Self::Tcp).collect())
    }

    /// Takes over a socket that is already listening.
    pub fn inherit(socket: OwnedFd, reach: Reach) -> Result<Self> {
        let failed = |error| cannot_listen("an inherited socket", &error);
        let tcp = std::net::TcpListener::from(socket);
        match tcp.local_addr() {
            Ok(address) => {
                reach.check(address)?;
                TcpListener::from_std(tcp).map(Self::Tcp).map_err(failed)
            }
            Err(_) => crate::serve::socket::inherit(tcp.into()).map(Self::Unix),
        }
    }

    pub fn address(&self) -> io::Result<String> {
        Ok(match self {
            Self::Tcp(listener) => listener.local_addr()?.to_string(),
            Self::Unix(listener) => match listener.local_addr()?.as_pathname() {
                Some(path) => path.display().to_string(),
                None => "an abstract socket".into(),
            },
        })
    }

    /// The next connection, and who is at its other end.
    pub async fn accept(&self) -> io::Result<(Accepted, String)> {
        match self {
            Self::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                sockopt::set_socket_send_buffer_size(&stream, SEND_BUFFER_BYTES)?;
                let peer = stream.peer_cred()?;
                let peer = format!("pid {}, uid {}", peer.pid().unwrap_or(0), peer.uid());
                Ok((Accepted::Unix(stream.into_std()?), peer))
            }
            Self::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                stream.set_nodelay(true)?;
                sockopt::set_socket_keepalive(&stream, true)?;
                sockopt::set_tcp_keepidle(&stream, KEEPALIVE_IDLE)?;
                Ok((Accepted::Tcp(stream.into_std()?), peer.to_string()))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::serve::nbd::Config;

    #[test]
    fn only_loopback_goes_without_tls_or_consent() {
        let insecure = Config { insecure: true, ..Config::default() };
        let tls = Config { tls_certificates: Some("pki".into()), ..Config::default() };
        for (name, address, local) in [
            ("7000", "127.0.0.1:7000", true),
            ("127.1.2.3", "127.1.2.3:10809", true),
            ("[::1]", "[::1]:10809", true),
            ("[::ffff:127.0.0.1]:1", "[::ffff:127.0.0.1]:1", true),
            ("0.0.0.0:1", "0.0.0.0:1", false),
            ("::", "[::]:10809", false),
            ("192.0.2.1", "192.0.2.1:10809", false),
        ] {
            let address = address.parse().unwrap();
            assert_eq!(tcp::resolve("", name, Some(DEFAULT_PORT)).unwrap(), [address]);
            assert_eq!(Config::default().reach().check(address).is_ok(), local, "{name}");
            assert!(insecure.reach().check(address).is_ok() && tls.reach().check(address).is_ok());
        }
    }
}
