//! Where a disk's partitions are, by its MBR and by each GPT that is left on it. The answer only
//! adds to what a sample reads, so no checksum is asked for, and what cannot be read is left out.

use std::collections::BTreeSet;
use std::ops::Range;

use super::signatures::mbr_entries;
use super::{Geometry, Source};
use crate::sys::AlignedBuffer;

/// As many as Linux shows of one disk.
const MOST_PARTITIONS: usize = 256;
const MOST_GPT_BYTES: u64 = 128 << 10;
const EXTENDED: [u8; 3] = [0x05, 0x0F, 0x85];
const PROTECTIVE: u8 = 0xEE;

#[derive(Default)]
pub struct Partitions {
    /// In bytes.
    pub ranges: Vec<Range<u64>>,
    /// What it took to find them.
    pub sectors_read: u64,
}

struct Reader<'a> {
    source: Source<'a>,
    geometry: Geometry,
    found: Partitions,
    /// A failed read can take half a minute, so no sector is asked for again.
    failed: BTreeSet<u64>,
}

impl Partitions {
    /// `boundaries` are where hidden areas start, and so where a spare GPT may end.
    pub fn read(source: Source, geometry: Geometry, boundaries: &[u64]) -> Self {
        let mut reader =
            Reader { source, geometry, found: Self::default(), failed: BTreeSet::new() };
        let own = u64::from(geometry.sector_size);
        let ends = boundaries.iter().map(|lba| lba.saturating_mul(own)).chain([geometry.bytes]);
        reader.mbr(own);
        // An image does not tell the sector size of the disk that it was taken from.
        for size in BTreeSet::from([own, 512, 4096]) {
            let spares = ends.clone().map(|end| (end / size).saturating_sub(1));
            for lba in [1].into_iter().chain(spares) {
                reader.gpt(size, lba);
            }
        }
        reader.found
    }
}

impl Reader<'_> {
    /// Adds `count` sectors of `size` bytes, as far as they are on the disk.
    fn add(&mut self, size: u64, first: u64, count: u64) {
        let byte = |lba: u64| lba.saturating_mul(size).min(self.geometry.bytes);
        let (range, all) = (byte(first)..byte(first.saturating_add(count)), &mut self.found.ranges);
        if !range.is_empty() && all.len() < MOST_PARTITIONS && !all.contains(&range) {
            all.push(range);
        }
    }

    fn bytes(&mut self, offset: u64, length: u64) -> Option<Vec<u8>> {
        let size = u64::from(self.geometry.sector_size);
        let end = offset.checked_add(length).filter(|&end| end <= self.geometry.bytes)?;
        let sectors = offset / size..end.div_ceil(size);
        if length == 0 || self.failed.contains(&sectors.start) || !(self.source.go_on)() {
            return None;
        }
        let whole = self.geometry.byte_range(&sectors);
        let mut buffer = AlignedBuffer::new((whole.end - whole.start) as usize);
        if self.source.blocks.read_back(&mut buffer, whole.start).is_err() {
            self.failed.insert(sectors.start);
            return None;
        }
        self.found.sectors_read += sectors.end - sectors.start;
        Some(buffer[(offset - whole.start) as usize..][..length as usize].to_vec())
    }

    /// The type, first sector and length of each used entry of the boot record at `lba`.
    fn boot_record(&mut self, size: u64, lba: u64) -> Vec<(u8, u64, u64)> {
        let block = self.bytes(lba * size, 512).unwrap_or_default();
        let entries = block.first_chunk().and_then(mbr_entries).unwrap_or_default();
        let used = entries.iter().filter(|entry| ![0, PROTECTIVE].contains(&entry[4]));
        used.map(|entry| (entry[4], number(&entry[8..12]), number(&entry[12..16]))).collect()
    }

    /// A logical partition counts from its own boot record, and the link to the next record from
    /// the extended partition's start.
    fn mbr(&mut self, size: u64) {
        let (mut records, mut seen) = (vec![(0, None)], BTreeSet::new());
        while let Some((lba, extended)) = records.pop() {
            if !seen.insert(lba) || seen.len() > MOST_PARTITIONS {
                continue;
            }
            for (kind, first, count) in self.boot_record(size, lba) {
                if EXTENDED.contains(&kind) {
                    records.push((extended.unwrap_or(0) + first, extended.or(Some(first))));
                } else {
                    self.add(size, lba + first, count);
                }
            }
        }
    }

    /// UEFI 2.10, sections 5.3.2 and 5.3.3.
    fn gpt(&mut self, size: u64, lba: u64) -> Option<()> {
        let header = self.bytes(lba * size, 92).filter(|it| it.starts_with(b"EFI PART"))?;
        let (count, width) = (number(&header[80..84]), number(&header[84..88]));
        let start = number(&header[72..80]).checked_mul(size).filter(|_| width >= 128)?;
        let entries = self.bytes(start, (count * width).min(MOST_GPT_BYTES))?;
        for entry in entries.chunks_exact(width as usize).filter(|it| it[..16] != [0; 16]) {
            let (first, last) = (number(&entry[32..40]), number(&entry[40..48]));
            self.add(size, first, last.saturating_add(1).saturating_sub(first));
        }
        Some(())
    }
}

/// Least significant byte first.
fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Blocks, Memory};
    use crate::verify::{Coverage, Mode, Plan, Seed};

    #[test]
    fn any_table_gives_a_plan_within_the_disk() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut found = 0;
        for _ in 0..300 {
            let mut bytes = vec![0; 64 * 512 + rng.usize(..512)];
            for block in bytes.as_chunks_mut::<512>().0 {
                for at in [0, 32, 40, 72, 80, 84, 450, 454, 458, 466, 470, 474] {
                    let words = [0, 1, 2, 5, 40, 128, u32::MAX.into(), u64::MAX];
                    let width = if at < 80 { 8 } else { 4 };
                    let word: u64 = words[rng.usize(..words.len())];
                    block[at..][..width].copy_from_slice(&word.to_le_bytes()[..width]);
                }
                block[510..].copy_from_slice(&[0x55, 0xAA]);
            }
            bytes[512..520].copy_from_slice(b"EFI PART");
            let sector_size = [512, 520, 4096][rng.usize(..3)];
            let geometry = Geometry { sector_size, bytes: bytes.len() as u64 };
            let disk: &dyn Blocks = &*Memory::new(bytes);
            let partitions = Partitions::read(disk.into(), geometry, &[9]);
            found += partitions.ranges.len();
            let plan = Plan::new(geometry, Mode::Sampled, Coverage::default(), Seed([7; 32]));
            assert!(plan.with_labels(&partitions).is_well_formed());
        }
        assert!(found > 100, "{found}");
    }
}
