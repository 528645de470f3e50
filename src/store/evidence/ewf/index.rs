//! What the sections of a set say, whichever version they are in.

use std::io;
use std::ops::Range;

use super::chunk::Compression;
use super::fields::{damaged, unsupported};
use super::table::Table;
use crate::base::units::{self, MIB};
use crate::store::StoredHashes;
use crate::store::blocks::is_zeros;
use crate::store::evidence::unread::MOST_AREAS;
use crate::store::raw::Raw;

/// 32,768 sectors of 4,096 bytes, the most that any imager offers.
const LARGEST_CHUNK: u64 = 128 * MIB;
/// At the usual 16,375 chunks to a table, these hold 500 TiB.
const MOST_TABLES: usize = 1 << 20;

/// One version of the format.
pub struct Version {
    pub signature: &'static [u8],
    pub model: &'static str,
    /// Of a file header.
    pub segment_number: fn(&[u8]) -> u64,
    pub read_sections: fn(&Raw, usize, &mut Index) -> io::Result<Next>,
}

/// What follows a segment.
pub enum Next {
    Segment,
    Nothing,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Media {
    pub bytes: u64,
    pub sector_size: u32,
    pub chunk_bytes: u64,
    pub compression: Compression,
    /// The same in each segment of a set. Early imagers leave it at zero.
    pub set: [u64; 2],
}

impl Media {
    pub fn new(sectors: u64, sector_size: u64, sectors_in_chunk: u64) -> io::Result<Self> {
        if !(512..=4096).contains(&sector_size) {
            return Err(unsupported(&format!("its sectors have {sector_size} bytes")));
        }
        let chunk_bytes = sectors_in_chunk.saturating_mul(sector_size);
        if !(1..=LARGEST_CHUNK).contains(&chunk_bytes) {
            return Err(damaged(format!("it claims chunks of {}", units::bytes(chunk_bytes))));
        }
        Ok(Self {
            bytes: sectors.saturating_mul(sector_size),
            sector_size: sector_size as u32,
            chunk_bytes,
            compression: Compression::Zlib,
            set: [0; 2],
        })
    }
}

#[derive(Default)]
pub struct Index {
    media: Option<Media>,
    /// Whether the tables of E01 are in their first form, which has no checksum.
    pub is_early: bool,
    pub tables: Vec<Table>,
    /// The bytes of the disk that the imager could not read.
    pub unread: Vec<Range<u64>>,
    pub hashes: StoredHashes,
}

impl Index {
    /// Segments repeat the description. An imager that reads a pipe learns the size only at the
    /// end, and puts it in the first segment alone.
    pub fn describe(&mut self, media: Media) -> io::Result<()> {
        let known = *self.media.get_or_insert(media);
        if media == known || media == (Media { bytes: 0, ..known }) {
            return Ok(());
        }
        Err(damaged("it belongs to another acquisition than the first segment"))
    }

    fn media(&self) -> io::Result<Media> {
        self.media.ok_or_else(|| damaged("it does not describe its disk"))
    }

    /// How many chunks the tables hold so far.
    pub fn chunks(&self) -> u64 {
        self.tables.last().map_or(0, |table| table.chunks.end)
    }

    pub fn add_table(&mut self, table: Table) -> io::Result<()> {
        if self.tables.len() == MOST_TABLES {
            return Err(unsupported("it has over a million tables"));
        }
        self.tables.push(table);
        Ok(())
    }

    /// Refuses a list of read errors before it takes any memory.
    pub fn check_room_for_errors(&self, count: u64) -> io::Result<()> {
        match self.unread.len() as u64 + count > MOST_AREAS as u64 {
            true => Err(unsupported("it lists over a million read errors")),
            false => Ok(()),
        }
    }

    pub fn add_error(&mut self, first: u64, sectors: u64) -> io::Result<()> {
        let size = u64::from(self.media()?.sector_size);
        let [start, end] = [first, first.saturating_add(sectors)].map(|it| it.saturating_mul(size));
        self.unread.push(start..end);
        Ok(())
    }

    /// An MD5 or a SHA-1, by its length. Zeros stand for one that was not taken.
    pub fn add_hash(&mut self, hash: &[u8]) -> io::Result<()> {
        let known = if hash.len() == 16 { &mut self.hashes.md5 } else { &mut self.hashes.sha1 };
        if is_zeros(hash) || *known.get_or_insert(hex::encode(hash)) == hex::encode(hash) {
            return Ok(());
        }
        Err(damaged("it stores two hashes that contradict each other"))
    }

    /// The disk, if the tables hold all of it and no more.
    pub fn whole_media(&self) -> io::Result<Media> {
        let media = self.media()?;
        let (found, needed) = (self.chunks(), media.bytes.div_ceil(media.chunk_bytes));
        if found == needed {
            return Ok(media);
        }
        let (found, needed) = (units::count(found), units::count(needed));
        Err(damaged(format!("the set holds {found} chunks, and its disk has {needed}")))
    }
}
