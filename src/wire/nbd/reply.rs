//! Replies of the transmission phase, simple and structured.
//! See "Simple reply message" and "Structured reply chunk message".

use std::borrow::Cow;
use std::io::{self, ErrorKind};
use std::ops::Range;

use bytes::{Buf, BufMut};

use super::option::{ALLOCATION_ID, message};

/// The longest header that goes before data.
pub const MAX_DATA_HEADER_BYTES: usize = 28;
pub const SIMPLE_BYTES: usize = 16;

const SIMPLE_MAGIC: u32 = 0x6744_6698;
const CHUNK_MAGIC: u32 = 0x668e_33ef;
const STATE_HOLE: u32 = 1;
const STATE_ZERO: u32 = 2;

/// The types of chunk in a structured reply ("Structured reply types").
pub mod chunk {
    pub const NONE: u16 = 0;
    pub const OFFSET_DATA: u16 = 1;
    pub const OFFSET_HOLE: u16 = 2;
    pub const BLOCK_STATUS: u16 = 5;
    /// Every type from here on is an error.
    pub const FIRST_ERROR: u16 = 1 << 15;
    pub const ERROR: u16 = FIRST_ERROR | 1;
    pub const ERROR_OFFSET: u16 = FIRST_ERROR | 2;
}

/// The protocol's "Error values".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    NotPermitted = 1,
    Io = 5,
    NoMemory = 12,
    Invalid = 22,
    NoSpace = 28,
    Overflow = 75,
    NotSupported = 95,
    ShuttingDown = 108,
}

#[derive(Debug)]
pub struct Failure {
    pub code: Code,
    pub why: Cow<'static, str>,
}

impl Code {
    /// The protocol has a value that it does not know taken for `EINVAL`.
    pub fn parse(value: u32) -> Self {
        use Code::*;
        let known = [NotPermitted, Io, NoMemory, NoSpace, Overflow, NotSupported, ShuttingDown];
        known.into_iter().find(|code| *code as u32 == value).unwrap_or(Invalid)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::NotPermitted => "EPERM",
            Self::Io => "EIO",
            Self::NoMemory => "ENOMEM",
            Self::Invalid => "EINVAL",
            Self::NoSpace => "ENOSPC",
            Self::Overflow => "EOVERFLOW",
            Self::NotSupported => "ENOTSUP",
            Self::ShuttingDown => "ESHUTDOWN",
        }
    }

    pub fn because(self, why: impl Into<Cow<'static, str>>) -> Failure {
        Failure { code: self, why: why.into() }
    }
}

/// Never `NotSupported`, which is reserved for a fast zero.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        let code = match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => Code::NotPermitted,
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                Code::NoSpace
            }
            ErrorKind::InvalidInput => Code::Invalid,
            _ if error.raw_os_error() == Some(libc::ESHUTDOWN) => Code::ShuttingDown,
            _ => Code::Io,
        };
        code.because(error.to_string())
    }
}

/// Builds the replies to one request.
#[derive(Clone, Copy)]
pub struct Reply {
    pub cookie: u64,
    pub structured: bool,
}

impl Reply {
    fn simple(self, mut out: impl BufMut, error: u32) {
        out.put_u32(SIMPLE_MAGIC);
        out.put_u32(error);
        out.put_u64(self.cookie);
    }

    fn chunk(self, mut out: impl BufMut, kind: u16, last: bool, length: usize) {
        out.put_u32(CHUNK_MAGIC);
        out.put_u16(last.into());
        out.put_u16(kind);
        out.put_u64(self.cookie);
        out.put_u32(length as u32);
    }

    pub fn done(self) -> [u8; SIMPLE_BYTES] {
        let mut out = [0; SIMPLE_BYTES];
        self.simple(&mut out[..], 0);
        out
    }

    pub fn failed(self, failure: &Failure) -> Vec<u8> {
        let mut out = Vec::new();
        if self.structured {
            let why = message(&failure.why);
            self.chunk(&mut out, chunk::ERROR, true, 6 + why.len());
            out.put_u32(failure.code as u32);
            out.put_u16(why.len() as u16);
            out.put_slice(why);
        } else {
            self.simple(&mut out, failure.code as u32);
        }
        out
    }

    pub fn data_header_bytes(self) -> usize {
        if self.structured { MAX_DATA_HEADER_BYTES } else { SIMPLE_BYTES }
    }

    /// Announces the data of `range`. With `last`, nothing follows that data.
    pub fn data_header(self, mut out: impl BufMut, range: &Range<u64>, last: bool) {
        if self.structured {
            self.chunk(&mut out, chunk::OFFSET_DATA, last, 8 + (range.end - range.start) as usize);
            out.put_u64(range.start);
        } else {
            self.simple(out, 0);
        }
    }

    pub fn extents(self, extents: &[Descriptor]) -> Vec<u8> {
        let mut out = Vec::new();
        self.chunk(&mut out, chunk::BLOCK_STATUS, true, 4 + 8 * extents.len());
        out.put_u32(ALLOCATION_ID);
        for Descriptor { length, state } in extents {
            out.put_u32(*length);
            out.put_u32(*state);
        }
        out
    }
}

/// One extent of `base:allocation`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptor {
    pub length: u32,
    state: u32,
}

impl Descriptor {
    pub fn new(length: u32, is_hole: bool) -> Self {
        Self { length, state: if is_hole { STATE_HOLE | STATE_ZERO } else { 0 } }
    }

    /// It is unallocated and also reads as zeros. Either alone leaves room for data.
    pub fn is_hole(&self) -> bool {
        self.state & STATE_HOLE != 0 && self.reads_as_zeros()
    }

    pub fn reads_as_zeros(&self) -> bool {
        self.state & STATE_ZERO != 0
    }
}

/// What a reply starts with.
#[derive(Debug, PartialEq, Eq)]
pub enum ReplyHeader {
    Simple {
        cookie: u64,
        error: Option<Code>,
    },
    /// Four more bytes give the length of the payload.
    Chunk {
        cookie: u64,
        kind: u16,
        last: bool,
    },
}

impl ReplyHeader {
    /// `None` without a magic number, after which the stream cannot be followed.
    pub fn parse(bytes: &[u8; SIMPLE_BYTES]) -> Option<Self> {
        let mut fields = &bytes[..];
        let (magic, word, cookie) = (fields.get_u32(), fields.get_u32(), fields.get_u64());
        match magic {
            SIMPLE_MAGIC => {
                Some(Self::Simple { cookie, error: (word != 0).then(|| Code::parse(word)) })
            }
            CHUNK_MAGIC => {
                Some(Self::Chunk { cookie, kind: word as u16, last: word >> 16 & 1 != 0 })
            }
            _ => None,
        }
    }
}

/// The payload of a chunk that carries no disk data.
#[derive(Debug)]
pub enum Payload {
    None,
    Hole(Range<u64>),
    Status { context: u32, extents: Vec<Descriptor> },
    Error { failure: Failure, offset: Option<u64> },
}

impl Payload {
    /// `None` if it is malformed, or of a type that no client may pass over.
    pub fn parse(kind: u16, mut data: &[u8]) -> Option<Self> {
        match kind {
            chunk::NONE if data.is_empty() => Some(Self::None),
            chunk::OFFSET_HOLE if data.len() == 12 => {
                let (start, length) = (data.get_u64(), data.get_u32());
                Some(Self::Hole(start..start.checked_add(length.into())?))
            }
            chunk::BLOCK_STATUS if data.len() % 8 == 4 => {
                let context = data.get_u32();
                let extents = data.chunks(8).map(|mut fields| Descriptor {
                    length: fields.get_u32(),
                    state: fields.get_u32(),
                });
                Some(Self::Status { context, extents: extents.collect() })
            }
            chunk::FIRST_ERROR.. => {
                let (value, length) = (data.try_get_u32().ok()?, data.try_get_u16().ok()?);
                let why = String::from_utf8_lossy(data.split_off(..length.into())?).into_owned();
                let offset = data.try_get_u64().ok().filter(|_| kind == chunk::ERROR_OFFSET);
                Some(Self::Error { failure: Code::parse(value).because(why), offset })
            }
            _ => None,
        }
    }
}
