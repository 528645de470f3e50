//! Whether data could have come from a good random generator or a cipher.
//! `docs/reference/verify.md` states these tests and their false alarms.

use std::collections::HashSet;
use std::ops::Range;

/// 512 random bytes take about 221 distinct values, with a standard deviation under 5; text,
/// tables and fills take far fewer. Chance falls short of this less often than once in 2^110.
const LEAST_DISTINCT: usize = 160;
const STRETCH_BYTES: usize = 64 << 10;
/// Of the byte values in a stretch, with 255 degrees of freedom.
const LARGEST_CHI_SQUARE: f64 = 600.0;

/// Whether one sector could be cipher text.
pub(super) fn looks_random(sector: &[u8]) -> bool {
    sector.as_chunks::<512>().0.iter().all(|block| distinct(block.iter()) >= LEAST_DISTINCT)
}

/// A quicker guess at the same, for naming residue and never for passing it. It looks at a quarter
/// of each block first, where random bytes take about 101 values, with a standard deviation of 4.
pub(super) fn seems_random(sector: &[u8]) -> bool {
    sector.as_chunks::<512>().0.iter().all(|block| {
        match distinct(block.as_chunks::<32>().0.iter().flat_map(|part| &part[..8])) {
            ..60 => false,
            94.. => true,
            _ => looks_random(block),
        }
    })
}

fn distinct<'a>(bytes: impl Iterator<Item = &'a u8>) -> usize {
    let mut seen = [0_u8; 256];
    bytes.for_each(|&byte| seen[usize::from(byte)] = 1);
    seen.as_chunks::<128>().0.iter().map(|half| usize::from(half.iter().sum::<u8>())).sum()
}

/// For each sector of `data`, whether it passes every test. Those in `unread` hold no data.
pub(super) fn judge_sectors(data: &[u8], size: usize, unread: impl Fn(usize) -> bool) -> Vec<bool> {
    let mut starts = HashSet::new();
    let is_new =
        |sector| <[u8]>::first_chunk::<16>(sector).is_none_or(|start| starts.insert(*start));
    let new: Vec<_> = data.chunks(size).map(is_new).collect();
    let mut random: Vec<_> = (data.chunks(size).zip(new).enumerate())
        .map(|(index, (sector, is_new))| !unread(index) && is_new && looks_random(sector))
        .collect();
    // A bias too slight to show in one sector. Sectors that have failed already are located better.
    let per_stretch = STRETCH_BYTES.div_ceil(size);
    for first in (0..data.len() / size / per_stretch).map(|stretch| stretch * per_stretch) {
        let Range { start, end } = first..first + per_stretch;
        if !random[start..end].contains(&false)
            && chi_square(&data[start * size..end * size]) > LARGEST_CHI_SQUARE
        {
            random[start..end].fill(false);
        }
    }
    random
}

fn chi_square(data: &[u8]) -> f64 {
    let mut counts = [0u32; 256];
    data.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
    let expected = data.len() as f64 / 256.0;
    counts.iter().map(|&count| (f64::from(count) - expected).powi(2) / expected).sum()
}
