//! A socket to an NBD server, plain or under TLS, in two halves for two threads.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::net::sockopt::{self, Timeout};
use rustix::net::{AddressFamily, SendFlags, Shutdown, SocketAddrUnix, SocketFlags, SocketType};
use rustls::ClientConnection;

use super::uri::Address;

const RECEIVE_BUFFER_BYTES: usize = 64 << 10;
/// Lets a large write go out before the server runs. The kernel may grant less.
const SEND_BUFFER_BYTES: usize = 1 << 20;

/// One address of a server. Further connections use it, since a name may stand for several hosts.
#[derive(Clone)]
pub enum Peer {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Peer {
    /// Connects to the first of the addresses that answers.
    pub fn find(address: &Address, timeout: Duration) -> io::Result<(Self, Socket)> {
        let peers: Vec<_> = match address {
            Address::Unix(path) => vec![Self::Unix(path.clone())],
            Address::Tcp { host, port } => {
                (host.as_str(), *port).to_socket_addrs()?.map(Self::Tcp).collect()
            }
        };
        let mut failure = io::Error::other("the host has no address");
        for peer in peers {
            match peer.connect(timeout) {
                Ok(socket) => return Ok((peer, socket)),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Each send and receive on the socket has the same `timeout`.
    pub fn connect(&self, timeout: Duration) -> io::Result<Socket> {
        let socket = match self {
            Self::Unix(path) => connect_unix(path, timeout)?,
            Self::Tcp(address) => {
                let stream = TcpStream::connect_timeout(address, timeout)?;
                stream.set_nodelay(true)?;
                stream.into()
            }
        };
        let socket = Socket(socket.into());
        socket.set_timeout(Some(timeout)).map(|()| socket)
    }
}

/// The standard library's `connect` waits for ever on a full backlog.
fn connect_unix(path: &Path, timeout: Duration) -> io::Result<OwnedFd> {
    let (family, kind) = (AddressFamily::UNIX, SocketType::STREAM);
    let socket = rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?;
    sockopt::set_socket_timeout(&socket, Timeout::Send, Some(timeout))?;
    sockopt::set_socket_send_buffer_size(&socket, SEND_BUFFER_BYTES)?;
    rustix::net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    Ok(socket)
}

/// A stream socket of either family.
#[derive(Clone)]
pub struct Socket(Arc<OwnedFd>);

impl Socket {
    pub fn set_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        sockopt::set_socket_timeout(&self.0, Timeout::Recv, timeout)?;
        Ok(sockopt::set_socket_timeout(&self.0, Timeout::Send, timeout)?)
    }

    /// Also wakes any thread that waits on the socket.
    pub fn hang_up(&self) {
        let _ = rustix::net::shutdown(&self.0, Shutdown::Both);
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(rustix::io::read(&self.0, buffer)?)
    }
}

impl Write for Socket {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        Ok(rustix::net::send(&self.0, data, SendFlags::NOSIGNAL)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Never locked while a half waits for the socket.
type Tls = Option<Arc<Mutex<ClientConnection>>>;

pub struct Stream {
    pub incoming: Incoming,
    pub outgoing: Outgoing,
}

impl Stream {
    pub fn new(socket: Socket) -> Self {
        let raw = BufReader::with_capacity(RECEIVE_BUFFER_BYTES, socket.clone());
        Self { incoming: Incoming { raw, tls: None }, outgoing: Outgoing { socket, tls: None } }
    }

    pub fn start_tls(&mut self, mut tls: ClientConnection) -> io::Result<()> {
        if !self.incoming.raw.buffer().is_empty() {
            return Err(io::Error::other("the server sent plain text where TLS should begin"));
        }
        while tls.is_handshaking() {
            tls.complete_io(&mut self.outgoing.socket)?;
        }
        self.incoming.tls = Some(Arc::new(Mutex::new(tls)));
        self.outgoing.tls = self.incoming.tls.clone();
        Ok(())
    }
}

pub struct Incoming {
    raw: BufReader<Socket>,
    tls: Tls,
}

impl Incoming {
    pub fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Refuses a `length` over `limit`, which would let the server choose how much memory we take.
    pub fn payload(&mut self, length: u32, limit: u32) -> io::Result<Vec<u8>> {
        if length > limit {
            return Err(violation("a reply is too long"));
        }
        let mut bytes = vec![0; length as usize];
        self.read_exact(&mut bytes).map(|()| bytes)
    }
}

impl Read for Incoming {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = &self.tls else { return self.raw.read(buffer) };
        loop {
            match tls.lock().reader().read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                done => return done,
            }
            let mut arrived = self.raw.fill_buf()?;
            let mut tls = tls.lock();
            let taken = tls.read_tls(&mut arrived)?;
            self.raw.consume(taken);
            tls.process_new_packets().map_err(io::Error::other)?;
        }
    }
}

pub struct Outgoing {
    pub socket: Socket,
    tls: Tls,
}

impl Outgoing {
    pub fn send(&mut self, mut data: &[u8]) -> io::Result<()> {
        let Some(tls) = &self.tls else { return self.socket.write_all(data) };
        let mut records = Vec::new();
        loop {
            let mut tls = tls.lock();
            data = &data[tls.writer().write(data)?..];
            while tls.wants_write() {
                tls.write_tls(&mut records)?;
            }
            drop(tls);
            self.socket.write_all(&records)?;
            if data.is_empty() {
                return Ok(());
            }
            records.clear();
        }
    }

    /// Ends TLS, if there is any, and hangs up.
    pub fn close(mut self) {
        if let Some(tls) = &self.tls {
            tls.lock().send_close_notify();
            let _ = self.send(&[]);
        }
        self.socket.hang_up();
    }
}

pub fn violation(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the server broke the NBD protocol: {what}"))
}
