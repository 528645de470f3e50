//! Replies of the transmission phase, simple and structured.

use std::borrow::Cow;
use std::io::{self, ErrorKind};
use std::ops::Range;

use bytes::BufMut;

use super::option::{ALLOCATION_ID, message};
use crate::store::Extent;

/// The longest header that goes before data.
pub const MAX_DATA_HEADER_BYTES: usize = 28;
const SIMPLE_BYTES: usize = 16;

const SIMPLE_MAGIC: u32 = 0x6744_6698;
const CHUNK_MAGIC: u32 = 0x668e_33ef;
const OFFSET_DATA: u16 = 1;
const BLOCK_STATUS: u16 = 5;
const ERROR: u16 = 1 << 15 | 1;
const HOLE_OF_ZEROS: u32 = 0b11;

/// The protocol's error values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    NotPermitted = 1,
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
    NotSupported = 95,
    ShuttingDown = 108,
}

#[derive(Debug)]
pub struct Failure {
    code: Code,
    why: Cow<'static, str>,
}

impl Code {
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
            self.chunk(&mut out, ERROR, true, 6 + why.len());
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
            self.chunk(&mut out, OFFSET_DATA, last, 8 + (range.end - range.start) as usize);
            out.put_u64(range.start);
        } else {
            self.simple(out, 0);
        }
    }

    pub fn extents(self, extents: &[Extent]) -> Vec<u8> {
        let mut out = Vec::new();
        self.chunk(&mut out, BLOCK_STATUS, true, 4 + 8 * extents.len());
        out.put_u32(ALLOCATION_ID);
        for Extent { range, hole } in extents {
            out.put_u32((range.end - range.start) as u32);
            out.put_u32(if *hole { HOLE_OF_ZEROS } else { 0 });
        }
        out
    }
}
