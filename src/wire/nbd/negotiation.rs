//! The client's half of the handshake: the options that it sends, and the replies that it reads.
//! See "Handshake", "Option types" and "Option reply types".

use bytes::{Buf, BufMut};

use super::option::{ALLOCATION, ClientFlags, REPLY_MAGIC, code, item, reply_type};

pub const GREETING_BYTES: usize = 16;
pub const REPLY_HEADER_BYTES: usize = 20;

/// The kind of handshake that a server's first bytes announce.
#[derive(Debug, PartialEq, Eq)]
pub enum Style {
    Old,
    New,
}

impl Style {
    pub fn parse(greeting: &[u8; GREETING_BYTES]) -> Option<Self> {
        match greeting.strip_prefix(b"NBDMAGIC")? {
            b"IHAVEOPT" => Some(Self::New),
            b"\x00\x00\x42\x02\x81\x86\x12\x53" => Some(Self::Old),
            _ => None,
        }
    }
}

impl ClientFlags {
    /// Only what the server advertised: it must drop a client that sets anything else.
    pub fn answering(server_flags: u16) -> Self {
        Self { fixed_newstyle: server_flags & 1 != 0, no_zeroes: server_flags & 2 != 0 }
    }
}

/// An option that a client sends.
pub struct Question {
    pub code: u32,
    data: Vec<u8>,
}

impl Question {
    /// An option without data.
    pub fn bare(code: u32) -> Self {
        Self { code, data: Vec::new() }
    }

    pub fn export_name(name: &[u8]) -> Self {
        Self { code: code::EXPORT_NAME, data: name.into() }
    }

    /// Chooses an export, and promises to keep to its block sizes.
    pub fn go(name: &[u8]) -> Self {
        let mut data = counted(name);
        data.put_u16(1);
        data.put_u16(item::BLOCK_SIZE);
        Self { code: code::GO, data }
    }

    pub fn select_allocation(name: &[u8]) -> Self {
        let mut data = counted(name);
        data.put_u32(1);
        data.extend(counted(ALLOCATION));
        Self { code: code::SET_META_CONTEXT, data }
    }

    pub fn encode(&self) -> Vec<u8> {
        [&b"IHAVEOPT"[..], &self.code.to_be_bytes(), &counted(&self.data)].concat()
    }

    /// A reply's type and the length of its data; `None` unless it answers this option.
    pub fn parse_reply_header(&self, bytes: &[u8; REPLY_HEADER_BYTES]) -> Option<(u32, u32)> {
        let mut fields = bytes.strip_prefix(&REPLY_MAGIC.to_be_bytes())?;
        (fields.get_u32() == self.code).then(|| (fields.get_u32(), fields.get_u32()))
    }
}

fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

/// What requests to an export must keep to, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockSizes {
    pub minimum: u32,
    pub maximum: u32,
}

/// One reply to an option.
#[derive(Debug, PartialEq, Eq)]
pub enum OptionReply {
    Ack,
    Export {
        size: u64,
        flags: u16,
    },
    BlockSizes(BlockSizes),
    /// What `base:allocation` is called in block status replies.
    AllocationId(u32),
    /// `denial` is a number of [`super::option::Denial`], or one that we do not know.
    Refused {
        denial: u32,
        why: String,
    },
    /// Information that was not asked for.
    Other,
}

impl OptionReply {
    /// `None` if it is malformed.
    pub fn parse(kind: u32, mut data: &[u8]) -> Option<Self> {
        Some(match kind {
            reply_type::ACK => Self::Ack,
            reply_type::INFO => match data.try_get_u16().ok()? {
                item::EXPORT => {
                    Self::Export { size: data.try_get_u64().ok()?, flags: data.try_get_u16().ok()? }
                }
                item::BLOCK_SIZE => Self::BlockSizes(block_sizes(data)?),
                _ => Self::Other,
            },
            reply_type::META_CONTEXT => match (data.try_get_u32().ok()?, data) {
                (id, ALLOCATION) => Self::AllocationId(id),
                _ => Self::Other,
            },
            reply_type::ERROR.. => Self::Refused {
                denial: kind - reply_type::ERROR,
                why: String::from_utf8_lossy(data).into(),
            },
            _ => return None,
        })
    }
}

/// The rules are those of "Size constraints".
fn block_sizes(mut data: &[u8]) -> Option<BlockSizes> {
    let mut next = || data.try_get_u32().ok();
    let (minimum, _preferred, maximum) = (next()?, next()?, next()?);
    (minimum.is_power_of_two() && minimum <= 64 << 10 && minimum <= maximum)
        .then_some(BlockSizes { minimum, maximum })
}
