//! TCP sockets to listen on.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};

use tokio::net::{TcpListener, TcpSocket};

use crate::base::{Error, Result};

const BACKLOG: u32 = 1024;

/// Takes `HOST:PORT`, or a port alone, which is on loopback. With a default port, a host alone too.
pub fn resolve(flag: &str, name: &str, default_port: Option<u16>) -> Result<Vec<SocketAddr>> {
    let ip = name.trim_matches(['[', ']']).parse::<IpAddr>();
    let found = match (name.parse(), ip, default_port) {
        (Ok(port), ..) => Ok(vec![SocketAddr::new(Ipv4Addr::LOCALHOST.into(), port)]),
        (_, Ok(ip), Some(port)) => Ok(vec![SocketAddr::new(ip, port)]),
        (_, _, Some(port)) if !name.contains(':') => {
            (name, port).to_socket_addrs().map(Vec::from_iter)
        }
        _ => name.to_socket_addrs().map(Vec::from_iter),
    };
    let mut addresses = found.map_err(|error| {
        Error::usage(format!("{flag} {name}: {error}"), "give HOST:PORT, such as 127.0.0.1:10809")
    })?;
    addresses.sort();
    addresses.dedup();
    Ok(addresses)
}

/// One listener for each of the addresses that `name` stands for. Call it inside the runtime.
pub fn bind_all(name: &str, addresses: Vec<SocketAddr>) -> Result<Vec<TcpListener>> {
    let mut bound = Vec::new();
    let mut unavailable = None;
    for address in addresses {
        match bind(address) {
            Ok(listener) => bound.push(listener),
            // `localhost` also names ::1 on hosts without IPv6.
            Err(error) if is_not_here(&error) => unavailable = Some(error),
            Err(error) => return Err(cannot_listen(name, &error)),
        }
    }
    match unavailable {
        Some(error) if bound.is_empty() => Err(cannot_listen(name, &error)),
        _ => Ok(bound),
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

fn is_not_here(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT))
}

pub fn cannot_listen(name: &str, error: &io::Error) -> Error {
    Error::refused(
        format!("cannot listen on {name}: {error}"),
        "choose a free port on one of this host's addresses",
    )
}
