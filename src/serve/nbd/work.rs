//! The part of a request that may wait for storage. Each function gives the finished reply.

use std::io::ErrorKind;
use std::ops::Range;

use super::limits::{MAX_EXTENTS, PIECE_BYTES};
use crate::serve::gate::Permit;
use crate::store::{Extent, Zeroing};
use crate::wire::nbd::option::MAX_PAYLOAD_BYTES;
use crate::wire::nbd::reply::{Code, Descriptor, Failure, Reply};
use crate::wire::nbd::request::Chore;

type Built = Result<Vec<u8>, Failure>;

pub fn length(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

/// Pieces meet at page boundaries, so that an interrupted write tears no sector.
pub fn first_piece(range: &Range<u64>) -> Option<Range<u64>> {
    match length(range) {
        0 => None,
        1..=PIECE_BYTES => Some(range.clone()),
        _ => Some(range.start..(range.start + PIECE_BYTES as u64) / 4096 * 4096),
    }
}

pub fn read(permit: &Permit, reply: Reply, range: Range<u64>, last: bool) -> Built {
    let mut message = vec![0; reply.data_header_bytes() + length(&range)];
    let (header, data) = message.split_at_mut(reply.data_header_bytes());
    permit.read_at(data, range.start)?;
    reply.data_header(header, &range, last);
    Ok(message)
}

pub fn finish(permit: &Permit, reply: Reply, flush: bool) -> Built {
    if flush {
        permit.flush()?;
    }
    Ok(reply.done().into())
}

pub fn chore(permit: &Permit, reply: Reply, chore: Chore, range: Range<u64>) -> Built {
    match chore {
        Chore::Flush => finish(permit, reply, true),
        Chore::Trim { fua } => {
            permit.trim(range)?;
            finish(permit, reply, fua)
        }
        Chore::WriteZeroes { fua, allocate, fast_only } => {
            match permit.write_zeroes(range, Zeroing { allocate, fast_only, ..Zeroing::default() })
            {
                Err(error) if fast_only && error.kind() == ErrorKind::Unsupported => {
                    return Err(Code::NotSupported.because("the range has to be overwritten"));
                }
                result => result?,
            }
            finish(permit, reply, fua)
        }
        Chore::Cache => {
            cache(permit, range)?;
            finish(permit, reply, false)
        }
        Chore::BlockStatus { only_one } => {
            let extents = permit.extents(range, if only_one { 1 } else { MAX_EXTENTS })?;
            let describe = |Extent { range, hole }| Descriptor::new(length(&range) as u32, hole);
            Ok(reply.extents(&extents.into_iter().map(describe).collect::<Vec<_>>()))
        }
    }
}

/// Reads the start of `range`, which leaves it in the host's page cache.
fn cache(permit: &Permit, range: Range<u64>) -> Result<(), Failure> {
    let mut scratch = [0; 64 << 10];
    let end = range.end.min(range.start.saturating_add(MAX_PAYLOAD_BYTES.into()));
    for offset in (range.start..end).step_by(scratch.len()) {
        let count = length(&(offset..end)).min(scratch.len());
        permit.read_at(&mut scratch[..count], offset)?;
    }
    Ok(())
}
