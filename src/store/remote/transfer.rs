//! Reads and writes in requests that a server takes. The handshake that we use does not tell its
//! block-size limits, so they are learnt from the requests that it turns down.

use std::io::{self, Read, Write};
use std::ops::Range;

use super::connection::{Client, Connection, is_invalid};
use crate::store::blocks::span;

/// Well under the usual limit.
const MAX_REQUEST_BYTES: usize = 1 << 20;
/// From a sector to the largest minimum that the protocol allows.
const BLOCK_SIZES: [usize; 8] = [512, 1024, 2048, 4096, 8192, 16384, 32768, 65536];

pub struct Transfers {
    pub connection: Connection,
    size: u64,
    /// Requests start and end at multiples of this, or at the end of the export.
    block: usize,
    /// A power of two, and no less than `block`.
    longest: usize,
}

impl Transfers {
    pub fn new(mut connection: Connection, size: u64) -> Self {
        let taken = BLOCK_SIZES.into_iter().find(|block| {
            let mut probe = vec![0; size.min(*block as u64) as usize];
            let answer = connection.request(0, |client| client.read_exact(&mut probe));
            !answer.is_err_and(|error| is_invalid(&error))
        });
        let block = taken.unwrap_or(BLOCK_SIZES[0]);
        Self { connection, size, block, longest: MAX_REQUEST_BYTES }
    }

    pub fn read(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let Some(blocks) = self.widened(span(offset, buffer)) else {
            return self
                .each(offset, buffer.len(), |client, part| client.read_exact(&mut buffer[part]));
        };
        let around = self.fetch(&blocks)?;
        buffer.copy_from_slice(&around[(offset - blocks.start) as usize..][..buffer.len()]);
        Ok(())
    }

    pub fn write(&mut self, data: &[u8], offset: u64) -> io::Result<()> {
        let Some(blocks) = self.widened(span(offset, data)) else {
            return self.each(offset, data.len(), |client, part| client.write_all(&data[part]));
        };
        let mut around = self.fetch(&blocks)?;
        around[(offset - blocks.start) as usize..][..data.len()].copy_from_slice(data);
        self.write(&around, blocks.start)
    }

    /// The whole blocks around `range`, unless it is aligned already.
    fn widened(&self, range: Range<u64>) -> Option<Range<u64>> {
        let block = self.block as u64;
        let blocks = range.start / block * block..range.end.next_multiple_of(block).min(self.size);
        (!range.is_empty() && blocks != range).then_some(blocks)
    }

    fn fetch(&mut self, blocks: &Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (blocks.end - blocks.start) as usize];
        self.read(&mut bytes, blocks.start).map(|()| bytes)
    }

    /// Makes a request for each part of `length` bytes, and halves one that is turned down.
    fn each(
        &mut self,
        offset: u64,
        length: usize,
        mut request: impl FnMut(&mut Client, Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut done, mut longest) = (0, self.longest);
        while done < length {
            let count = longest.min(length - done);
            let at = offset + done as u64;
            match self.connection.request(at, |client| request(client, done..done + count)) {
                Ok(()) => done += count,
                Err(error) if is_invalid(&error) && count > self.block => {
                    longest = count.next_power_of_two() / 2;
                }
                Err(error) => return Err(error),
            }
        }
        // Only now is it known that the length was the trouble.
        self.longest = longest;
        Ok(())
    }
}
