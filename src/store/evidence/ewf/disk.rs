//! Reads the disk from its chunks.

use std::io;
use std::ops::Range;

use parking_lot::Mutex;

use super::chunk::Chunk;
use super::index::Media;
use super::table::Table;
use crate::base::IoFault;
use crate::store::blocks::{is_zeros, pieces, span};
use crate::store::evidence::files::Files;
use crate::store::evidence::set::Layout;
use crate::store::raw::{Raw, Read};
use crate::store::{Blocks, Extent};

/// How much of a file one reader holds. With larger chunks, readers take turns and share one.
const WINDOW_BYTES: u64 = 128 << 10;

pub struct Disk {
    media: Media,
    tables: Vec<Table>,
    /// The last large chunk, by its number.
    shared: Mutex<(Option<u64>, Buffers)>,
}

#[derive(Default)]
struct Buffers {
    stored: Vec<u8>,
    chunk: Vec<u8>,
}

/// Some bytes of one file, so that one transfer serves many small chunks.
struct Window<'a> {
    file: &'a Raw,
    read: Read,
    /// Where the last chunk that is wanted ends.
    end: u64,
    at: u64,
    bytes: &'a mut Vec<u8>,
}

impl Window<'_> {
    fn get(&mut self, range: &Range<u64>) -> io::Result<&[u8]> {
        if range.start < self.at || range.end > span(self.at, self.bytes).end {
            let end = (range.start + WINDOW_BYTES).min(self.end).max(range.end);
            self.at = range.start;
            self.bytes.resize((end - range.start) as usize, 0);
            // A direct read that is not aligned takes a buffer of its own size.
            for (part, index) in self.bytes.chunks_mut(2 * WINDOW_BYTES as usize).zip(0..) {
                (self.read)(self.file, part, self.at + index * 2 * WINDOW_BYTES)?;
            }
        }
        Ok(&self.bytes[(range.start - self.at) as usize..(range.end - self.at) as usize])
    }
}

impl Disk {
    pub fn new(media: Media, tables: Vec<Table>) -> Self {
        Self { media, tables, shared: Mutex::default() }
    }

    /// The bytes of the disk in these chunks.
    fn bytes_of(&self, chunks: &Range<u64>) -> Range<u64> {
        let Media { chunk_bytes, bytes, .. } = self.media;
        chunks.start * chunk_bytes..(chunks.end * chunk_bytes).min(bytes)
    }

    /// Gives `take` each of these chunks, whole and checked, with its place on the disk.
    fn unpack(
        &self,
        (files, read): (&Files, Read),
        mut chunks: Range<u64>,
        Buffers { stored, chunk: out }: &mut Buffers,
        mut take: impl FnMut(&[u8], Range<u64>),
    ) -> io::Result<()> {
        out.resize(self.media.chunk_bytes as usize, 0);
        while !chunks.is_empty() {
            let table =
                &self.tables[self.tables.partition_point(|it| it.chunks.end <= chunks.start)];
            let wanted = chunks.start..chunks.end.min(table.chunks.end);
            chunks.start = wanted.end;
            let file = &*files.get(table.segment)?;
            let found = table.find(file, read, wanted.clone())?.ok_or_else(|| {
                IoFault::absent(self.bytes_of(&table.chunks), "its table fails its checksum")
            })?;
            let end = found.iter().filter_map(|it| Some(it.stored()?.end)).max().unwrap_or(0);
            stored.clear();
            let mut window = Window { file, read, end: end.min(file.size()), at: 0, bytes: stored };
            let mut last = Vec::new();
            for (chunk, number) in found.iter().zip(wanted) {
                let place = self.bytes_of(&(number..number + 1));
                let needed = (place.end - place.start) as usize;
                if !self.unpack_one(chunk, &mut window, &mut last, out, needed)? {
                    return Err(IoFault::absent(place, "its chunk is damaged"));
                }
                take(&out[..needed], place);
            }
        }
        Ok(())
    }

    /// Whether `chunk` gave the `needed` bytes. `last` is the compressed form of what is in `out`:
    /// a blank disk repeats one chunk, which is then unpacked once.
    fn unpack_one(
        &self,
        chunk: &Chunk,
        window: &mut Window,
        last: &mut Vec<u8>,
        out: &mut [u8],
        needed: usize,
    ) -> io::Result<bool> {
        // No compression makes a chunk grow this much.
        let longest = 2 * self.media.chunk_bytes + 1024;
        let stored = match chunk.stored() {
            None => &[][..],
            Some(at) if at.is_empty() || at.end > window.file.size() => return Ok(false),
            Some(at) => window.get(&(at.start..at.end.min(at.start + longest)))?,
        };
        let is_compressed = matches!(chunk, Chunk::Compressed(_));
        if is_compressed && stored == last && needed == out.len() {
            return Ok(true);
        }
        last.clear();
        if is_compressed && stored.len() < out.len() / 16 {
            last.extend(stored);
        }
        // The last chunk may be padded, but data past the end of the disk would go unjudged.
        let filled = chunk.unpack(stored, self.media.compression, out);
        let spare = filled.and_then(|filled| out.get(needed..filled));
        Ok(spare.is_some_and(|spare| is_zeros(spare) || matches!(chunk, Chunk::Pattern(_))))
    }
}

impl Layout for Disk {
    fn size(&self) -> u64 {
        self.media.bytes
    }

    fn read(&self, files: &Files, read: Read, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let (wanted, size) = (span(offset, buffer), self.media.chunk_bytes);
        let mut take = |chunk: &[u8], place: Range<u64>| {
            let (start, end) = (place.start.max(wanted.start), place.end.min(wanted.end));
            buffer[(start - offset) as usize..(end - offset) as usize].copy_from_slice(
                &chunk[(start - place.start) as usize..(end - place.start) as usize],
            );
        };
        if size <= WINDOW_BYTES {
            let chunks = wanted.start / size..wanted.end.div_ceil(size);
            return self.unpack((files, read), chunks, &mut Buffers::default(), take);
        }
        let (known, buffers) = &mut *self.shared.lock();
        for number in pieces(wanted.clone(), size).map(|piece| piece.start / size) {
            if known.take() != Some(number) {
                self.unpack((files, read), number..number + 1, buffers, |_, _| {})?;
            }
            *known = Some(number);
            take(&buffers.chunk, self.bytes_of(&(number..number + 1)));
        }
        Ok(())
    }

    fn extents(&self, _: &Files, range: Range<u64>, _: usize) -> io::Result<Vec<Extent>> {
        Ok(vec![Extent { range, hole: false }])
    }

    fn forget(&self) {
        self.shared.lock().0 = None;
        self.tables.iter().for_each(Table::forget);
    }
}
