//! Asks ssh-agent for a signature. The messages are those of draft-miller-ssh-agent.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use ssh_key::Signature;
use ssh_key::encoding::Encode;
use ssh_key::public::KeyData;

const VARIABLE: &str = "SSH_AUTH_SOCK";
const FAILURE: u8 = 5;
const SIGN_REQUEST: u8 = 13;
const SIGN_RESPONSE: u8 = 14;
/// Far more than a signature.
const MAX_ANSWER_BYTES: usize = 16 << 10;
/// A person may have to type a PIN, or touch a key.
const PATIENCE: Duration = Duration::from_mins(1);
/// How often a silent agent's caller is asked whether to wait on.
const TICK: Duration = Duration::from_secs(1);

/// Each request has its own connection, so the agent may be restarted between two.
#[derive(Debug)]
pub struct Agent(PathBuf);

impl Agent {
    pub fn from_environment() -> io::Result<Self> {
        match std::env::var_os(VARIABLE).filter(|socket| !socket.is_empty()) {
            Some(socket) => std::path::absolute(socket).map(Self),
            None => Err(io::Error::other(format!("no ssh-agent is named in {VARIABLE}"))),
        }
    }

    /// `None` if the agent declines, as it does when it lacks the key or is locked.
    pub fn sign(
        &self,
        key: &KeyData,
        data: &[u8],
        go_on: &dyn Fn() -> bool,
    ) -> io::Result<Option<Signature>> {
        let request = sign_request(key, data).map_err(io::Error::other)?;
        let answer = self.exchange(&request, go_on).map_err(|error| {
            io::Error::other(format!("the ssh-agent at {:?} did not answer: {error}", self.0))
        })?;
        let unreadable = || io::Error::other("the ssh-agent's answer is no signature");
        match &answer[..] {
            [FAILURE] => Ok(None),
            [SIGN_RESPONSE, _, _, _, _, signature @ ..] => {
                Signature::try_from(signature).map(Some).map_err(|_| unreadable())
            }
            _ => Err(unreadable()),
        }
    }

    fn exchange(&self, request: &[u8], go_on: &dyn Fn() -> bool) -> io::Result<Vec<u8>> {
        let (mut stream, began) = (self.connect()?, Instant::now());
        stream.write_all(&[&(request.len() as u32).to_be_bytes(), request].concat())?;
        let (mut received, mut buffer) = (Vec::new(), [0; 1024]);
        loop {
            if let Some((length, answer)) = received.split_first_chunk() {
                match u32::from_be_bytes(*length) as usize {
                    length if length > MAX_ANSWER_BYTES => {
                        return Err(ErrorKind::InvalidData.into());
                    }
                    length if length <= answer.len() => return Ok(answer[..length].to_vec()),
                    _ => {}
                }
            }
            let waited = began.elapsed();
            if waited > PATIENCE || waited > TICK && !go_on() {
                return Err(ErrorKind::TimedOut.into());
            }
            match stream.read(&mut buffer) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(count) => received.extend(&buffer[..count]),
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// The timeout is set first, since it also bounds a connection to an agent that has stopped.
    fn connect(&self) -> io::Result<UnixStream> {
        let (family, kind) = (AddressFamily::UNIX, SocketType::STREAM);
        let stream =
            UnixStream::from(rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?);
        stream.set_write_timeout(Some(TICK))?;
        stream.set_read_timeout(Some(TICK))?;
        rustix::net::connect(&stream, &SocketAddrUnix::new(&self.0)?)?;
        Ok(stream)
    }
}

fn sign_request(key: &KeyData, data: &[u8]) -> ssh_key::encoding::Result<Vec<u8>> {
    const NO_FLAGS: u32 = 0;
    let mut request = vec![SIGN_REQUEST];
    key.encode_prefixed(&mut request)?;
    data.encode(&mut request)?;
    NO_FLAGS.encode(&mut request).map(|()| request)
}
