//! A bare NBD client, for what real ones will not send.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::support::Scratch;

pub const READ: u16 = 0;
pub const WRITE: u16 = 1;
pub const DISCONNECT: u16 = 2;
pub const FLUSH: u16 = 3;
pub const TRIM: u16 = 4;
pub const CACHE: u16 = 5;
pub const ZERO: u16 = 6;
pub const STATUS: u16 = 7;

pub const OPT_STARTTLS: u32 = 5;
pub const OPT_INFO: u32 = 6;
pub const OPT_GO: u32 = 7;
pub const OPT_STRUCTURED: u32 = 8;
pub const ACK: u32 = 1;
/// Added to the number of an option's error.
pub const ERR: u32 = 1 << 31;

pub struct Client(pub UnixStream);

/// The data of NBD_OPT_GO and NBD_OPT_INFO.
pub fn named(name: &str) -> Vec<u8> {
    [&(name.len() as u32).to_be_bytes(), name.as_bytes(), &[0, 0]].concat()
}

/// A request, which goes by its offset as its cookie.
pub fn request(kind: u16, flags: u16, offset: u64, length: u32) -> Vec<u8> {
    let start = 0x2560_9513 << 32 | u64::from(flags) << 16 | u64::from(kind);
    [[start, offset, offset].map(u64::to_be_bytes).as_flattened(), &length.to_be_bytes()].concat()
}

impl Client {
    pub fn greeted(scratch: &Scratch, flags: u32) -> Self {
        Self::greeted_at(scratch, "nbd.sock", flags).unwrap()
    }

    pub fn greeted_at(scratch: &Scratch, socket: &str, flags: u32) -> io::Result<Self> {
        let mut client = Self(UnixStream::connect(scratch.path(socket))?);
        client.0.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        client.0.set_write_timeout(Some(Duration::from_secs(120))).unwrap();
        assert_eq!(client.take(18).unwrap(), b"NBDMAGICIHAVEOPT\0\x03");
        client.0.write_all(&flags.to_be_bytes()).map(|()| client)
    }

    /// `None` if nothing listens there, or the name is refused.
    pub fn try_attach(scratch: &Scratch, socket: &str, name: &str) -> Option<Self> {
        let mut client = Self::greeted_at(scratch, socket, 3).ok()?;
        (client.option(OPT_GO, &named(name)).0 == ACK).then_some(client)
    }

    /// In transmission, with simple replies.
    pub fn attached(scratch: &Scratch, name: &str) -> Self {
        let mut client = Self::greeted(scratch, 3);
        assert_eq!(client.option(OPT_GO, &named(name)), (ACK, String::new()));
        client
    }

    pub fn take(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    pub fn number(&mut self, bytes: usize) -> io::Result<u64> {
        Ok(self.take(bytes)?.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    pub fn send_option(&mut self, code: u32, data: &[u8]) {
        let header = [code, data.len() as u32].map(u32::to_be_bytes);
        self.0.write_all(&[b"IHAVEOPT", header.as_flattened(), data].concat()).unwrap();
    }

    /// The type and the text of the option's last reply.
    pub fn option(&mut self, code: u32, data: &[u8]) -> (u32, String) {
        self.send_option(code, data);
        loop {
            let [magic, echo, kind, length] = [8, 4, 4, 4].map(|size| self.number(size).unwrap());
            assert_eq!((magic, echo), (0x0003_e889_0455_65a9, code.into()));
            let (kind, text) = (kind as u32, self.take(length as usize).unwrap());
            if kind == ACK || kind > ERR {
                return (kind, String::from_utf8(text).unwrap());
            }
        }
    }

    /// The cookie and the error of a simple reply.
    pub fn reply(&mut self) -> io::Result<(u64, u64)> {
        assert_eq!(self.number(4)?, 0x6744_6698);
        let error = self.number(4)?;
        Ok((self.number(8)?, error))
    }

    /// Sends one request and gives its error.
    pub fn ask(
        &mut self,
        kind: u16,
        flags: u16,
        offset: u64,
        length: u32,
        data: &[u8],
    ) -> io::Result<u64> {
        self.0.write_all(&request(kind, flags, offset, length))?;
        self.0.write_all(data)?;
        let (cookie, error) = self.reply()?;
        assert_eq!(cookie, offset);
        Ok(error)
    }

    pub fn read(&mut self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        match self.ask(READ, 0, offset, length as u32, &[])? {
            0 => self.take(length),
            error => Err(io::Error::from_raw_os_error(error as i32)),
        }
    }

    /// How many more bytes arrive before the server hangs up.
    pub fn bytes_until_closed(&mut self) -> usize {
        let mut rest = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut rest) {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
        }
        rest.len()
    }
}
