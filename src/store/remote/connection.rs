//! One connection to an NBD server, with what the `nbd` crate's client lacks: buffering,
//! timeouts, a goodbye, and knowing when the stream is no longer in step.

use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nbd::client::{Export, NbdClient, handshake};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{SendFlags, Shutdown};

use super::uri::{Address, Uri};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(15);
/// Long enough for a server to flush a large cache or to retry a bad sector.
const REPLY_TIMEOUT: Duration = Duration::from_secs(300);

/// The request magic, no flags and NBD_CMD_DISC; the rest of the request is zeros.
const DISCONNECT: [u8; 8] = [0x25, 0x60, 0x95, 0x13, 0, 0, 0, 2];
const REQUEST_BYTES: usize = 28;
/// How the crate words the error replies that concern one request. It lumps the others together,
/// and among them is a server that is shutting down.
const REQUEST_ERRORS: [&str; 5] = ["EIO", "ENOMEM", "EINVAL", "ENOSPC", "from device"];
const OTHER_REQUEST_ERROR: &str = "other error from device";

pub type Client = NbdClient<Stream>;

pub struct Connection {
    client: Client,
    socket: Socket,
    /// Why it can no longer be used.
    lost: Option<String>,
}

impl Connection {
    pub fn open(uri: &Uri) -> io::Result<(Self, Export)> {
        let socket = Socket(connect(&uri.address)?);
        let mut stream = Stream(BufWriter::new(Socket(socket.0.try_clone()?)));
        socket.set_timeout(HANDSHAKE_TIMEOUT)?;
        let export = handshake(&mut stream, &uri.export)?;
        socket.set_timeout(REPLY_TIMEOUT)?;
        Ok((Self { client: NbdClient::new(stream, &export), socket, lost: None }, export))
    }

    /// Makes one request at `offset`.
    pub fn request(
        &mut self,
        offset: u64,
        request: impl FnOnce(&mut Client) -> io::Result<()>,
    ) -> io::Result<()> {
        self.check()?;
        self.client.seek(SeekFrom::Start(offset))?;
        let Err(error) = request(&mut self.client) else { return Ok(()) };
        let why = match error.kind() {
            _ if REQUEST_ERRORS.contains(&error.to_string().as_str()) => {
                let code = error.to_string().replace("from device", "EPERM");
                return Err(io::Error::other(format!("the NBD server answered {code}")));
            }
            io::ErrorKind::UnexpectedEof => "the server closed it".into(),
            io::ErrorKind::WouldBlock => "the server stopped answering".into(),
            _ => error.to_string(),
        };
        self.lost = Some(why);
        // A server that is shutting down waits for its clients to leave.
        if error.to_string() == OTHER_REQUEST_ERROR {
            self.say_goodbye();
        }
        let _ = rustix::net::shutdown(&self.socket.0, Shutdown::Both);
        self.check()
    }

    pub fn check(&self) -> io::Result<()> {
        self.lost.as_ref().map_or(Ok(()), |why| {
            let message = format!("the NBD connection was lost: {why}");
            Err(io::Error::new(io::ErrorKind::NotConnected, message))
        })
    }

    fn say_goodbye(&mut self) {
        let mut request = [0; REQUEST_BYTES];
        request[..DISCONNECT.len()].copy_from_slice(&DISCONNECT);
        let _ = self.socket.write_all(&request);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.say_goodbye();
    }
}

/// Whether the server found fault with a request's size or alignment.
pub fn is_invalid(error: &io::Error) -> bool {
    error.to_string().ends_with("answered EINVAL")
}

fn connect(address: &Address) -> io::Result<OwnedFd> {
    let (host, port) = match address {
        Address::Unix(path) => return Ok(UnixStream::connect(path)?.into()),
        Address::Tcp { host, port } => (host.as_str(), *port),
    };
    let mut failure = io::Error::other("the host has no address");
    for address in (host, port).to_socket_addrs()? {
        match TcpStream::connect_timeout(&address, HANDSHAKE_TIMEOUT) {
            Ok(stream) => return stream.set_nodelay(true).map(|()| stream.into()),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// A stream socket of either family.
struct Socket(OwnedFd);

impl Socket {
    fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        set_socket_timeout(&self.0, Timeout::Recv, Some(timeout))?;
        Ok(set_socket_timeout(&self.0, Timeout::Send, Some(timeout))?)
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

/// The crate writes a request field by field, then flushes.
pub struct Stream(BufWriter<Socket>);

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(rustix::io::read(&self.0.get_ref().0, buffer)?)
    }
}

impl Write for Stream {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
