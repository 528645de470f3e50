//! Requests of the transmission phase, parsed and checked in one step.
//! See "Request message", "Request types" and "Command flags".

use std::ops::Range;

use bytes::{Buf, BufMut};

use super::option::{MAX_PAYLOAD_BYTES, Terms};
use super::reply::{Code, Failure};

pub const HEADER_BYTES: usize = 28;
const MAGIC: u32 = 0x2560_9513;

const READ: u16 = 0;
const WRITE: u16 = 1;
const DISCONNECT: u16 = 2;
const FLUSH: u16 = 3;
const TRIM: u16 = 4;
const CACHE: u16 = 5;
const WRITE_ZEROES: u16 = 6;
const BLOCK_STATUS: u16 = 7;

const FUA: u16 = 1 << 0;
const NO_HOLE: u16 = 1 << 1;
const DONT_FRAGMENT: u16 = 1 << 2;
const REQ_ONE: u16 = 1 << 3;
const FAST_ZERO: u16 = 1 << 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// With `chunked`, the reply may come in several chunks.
    Read {
        chunked: bool,
    },
    Write {
        fua: bool,
    },
    Disconnect,
    Chore(Chore),
}

impl Command {
    /// Appends the header of a request for `range`, which is shorter than 4 GiB.
    pub fn encode(self, mut out: impl BufMut, cookie: u64, range: &Range<u64>) {
        let set = |wanted: bool, flag: u16| if wanted { flag } else { 0 };
        let (kind, flags) = match self {
            Self::Read { chunked } => (READ, set(!chunked, DONT_FRAGMENT)),
            Self::Write { fua } => (WRITE, set(fua, FUA)),
            Self::Disconnect => (DISCONNECT, 0),
            Self::Chore(Chore::Flush) => (FLUSH, 0),
            Self::Chore(Chore::Trim { fua }) => (TRIM, set(fua, FUA)),
            Self::Chore(Chore::Cache) => (CACHE, 0),
            Self::Chore(Chore::WriteZeroes { fua, allocate, fast_only }) => {
                (WRITE_ZEROES, set(fua, FUA) | set(allocate, NO_HOLE) | set(fast_only, FAST_ZERO))
            }
            Self::Chore(Chore::BlockStatus { only_one }) => (BLOCK_STATUS, set(only_one, REQ_ONE)),
        };
        out.put_u32(MAGIC);
        out.put_u16(flags);
        out.put_u16(kind);
        out.put_u64(cookie);
        out.put_u64(range.start);
        out.put_u32((range.end - range.start) as u32);
    }
}

/// A command that carries no disk data either way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chore {
    Flush,
    Trim { fua: bool },
    Cache,
    WriteZeroes { fua: bool, allocate: bool, fast_only: bool },
    BlockStatus { only_one: bool },
}

#[derive(Debug)]
pub struct Request {
    pub cookie: u64,
    /// Bytes that follow the header, also when the request is refused.
    pub payload: u64,
    /// The range is inside the disk, and is empty only for a flush or a disconnect.
    pub asks: Result<(Command, Range<u64>), Failure>,
}

impl Request {
    /// `None` without the magic number, after which the stream cannot be followed.
    pub fn parse(header: &[u8; HEADER_BYTES], terms: &Terms) -> Option<Self> {
        let mut fields = header.strip_prefix(&MAGIC.to_be_bytes())?;
        let (flags, kind, cookie) = (fields.get_u16(), fields.get_u16(), fields.get_u64());
        let (offset, length) = (fields.get_u64(), fields.get_u32());
        let asks = command(kind, flags, terms)
            .and_then(|command| Ok((command, range(command, offset, length, terms)?)));
        Some(Self { cookie, payload: if kind == WRITE { length.into() } else { 0 }, asks })
    }
}

fn command(kind: u16, flags: u16, terms: &Terms) -> Result<Command, Failure> {
    let has = |flag| flags & flag != 0;
    let fua = has(FUA);
    let (command, allowed) = match kind {
        READ if terms.structured => (Command::Read { chunked: !has(DONT_FRAGMENT) }, DONT_FRAGMENT),
        READ => (Command::Read { chunked: false }, 0),
        WRITE => (Command::Write { fua }, 0),
        // It has no reply that could carry an error.
        DISCONNECT => (Command::Disconnect, u16::MAX),
        FLUSH => (Command::Chore(Chore::Flush), 0),
        TRIM => (Command::Chore(Chore::Trim { fua }), 0),
        CACHE => (Command::Chore(Chore::Cache), 0),
        WRITE_ZEROES => (
            Command::Chore(Chore::WriteZeroes {
                fua,
                allocate: has(NO_HOLE),
                fast_only: has(FAST_ZERO),
            }),
            NO_HOLE | FAST_ZERO,
        ),
        BLOCK_STATUS if terms.allocation => {
            (Command::Chore(Chore::BlockStatus { only_one: has(REQ_ONE) }), REQ_ONE)
        }
        BLOCK_STATUS => return Err(Code::Invalid.because("no metadata context was selected")),
        _ => return Err(Code::Invalid.because("the command is unknown")),
    };
    if has(!(allowed | FUA)) {
        return Err(Code::Invalid.because("a flag is unknown or does not suit the command"));
    }
    Ok(command)
}

fn range(command: Command, offset: u64, length: u32, terms: &Terms) -> Result<Range<u64>, Failure> {
    use Chore::{Flush, Trim, WriteZeroes};
    use Command::{Disconnect, Read, Write};
    let writes = matches!(command, Write { .. } | Command::Chore(WriteZeroes { .. }));
    let changes = writes || matches!(command, Command::Chore(Trim { .. }));
    let end = offset.checked_add(length.into()).filter(|end| *end <= terms.size);
    let past_end = "the range is past the end of the disk";
    match (command, end) {
        (Disconnect, _) | (Command::Chore(Flush), Some(0)) => Ok(0..0),
        (Command::Chore(Flush), _) => Err(Code::Invalid.because("a flush takes no range")),
        _ if changes && terms.read_only => Err(Code::NotPermitted.because("the disk is read-only")),
        (_, None) if writes => Err(Code::NoSpace.because(past_end)),
        (_, None) => Err(Code::Invalid.because(past_end)),
        _ if length == 0 => Err(Code::Invalid.because("the length is zero")),
        (Read { .. } | Write { .. }, _) if length > MAX_PAYLOAD_BYTES => {
            Err(Code::Invalid.because("the length is over the maximum block size"))
        }
        (_, Some(end)) => Ok(offset..end),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_is_accepted_is_in_range_bounded_and_permitted() {
        const SIZE: u64 = 1 << 33;
        let mut rng = fastrand::Rng::with_seed(2);
        let mut accepted = 0;
        for _ in 0..50_000 {
            let (read_only, structured, allocation) = (rng.bool(), rng.bool(), rng.bool());
            let terms = Terms { size: SIZE, read_only, structured, allocation };
            let offset = rng.choice([0, 1, SIZE - 1, SIZE, u64::MAX]).unwrap();
            let length = rng.choice([0, 1, 1 << 25, (1 << 25) + 1, u32::MAX]).unwrap();
            let (flags, kind) = ((1 << rng.u16(..7)) >> 1, rng.u16(..10));
            let mut header = Vec::new();
            header.put_u32(MAGIC);
            header.put_u16(flags);
            header.put_u16(kind);
            header.put_u64(7);
            header.put_u64(offset);
            header.put_u32(length);
            let request = Request::parse(&header.try_into().unwrap(), &terms).unwrap();
            assert_eq!(request.payload, if kind == WRITE { length.into() } else { 0 });
            let Ok((command, range)) = request.asks else { continue };
            let mut again = Vec::new();
            command.encode(&mut again, 7, &range);
            let all = Terms { structured: true, ..terms };
            let again = Request::parse(&again.try_into().unwrap(), &all).unwrap();
            assert_eq!(again.asks.unwrap(), (command, range.clone()));
            accepted += 1;
            assert!(range.end <= SIZE);
            assert_eq!(range.is_empty(), [FLUSH, DISCONNECT].contains(&kind));
            assert!(kind > WRITE || length <= MAX_PAYLOAD_BYTES);
            assert!(!read_only || ![WRITE, TRIM, WRITE_ZEROES].contains(&kind));
        }
        assert!(accepted > 5000);
    }
}
