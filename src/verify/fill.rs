//! Repeating patterns, and the comparison of data against one.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MAX_PERIOD: usize = 64;
/// Small enough to stay in the first-level cache, and no smaller than any sector.
pub(super) const TILE: usize = 16 << 10;

/// A pattern of 1 to 64 bytes that repeats from byte 0 of the disk, written in hexadecimal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Fill(Vec<u8>);

impl Fill {
    pub(crate) fn zeros() -> Self {
        Self(vec![0])
    }

    pub(crate) fn is_zeros(&self) -> bool {
        self.0 == [0]
    }

    pub(super) fn period(&self) -> usize {
        self.0.len()
    }

    /// The shortest pattern that gives `data` at byte `offset` of the disk, if there is one.
    pub(crate) fn detect(data: &[u8], offset: u64) -> Option<Self> {
        let period = Self::period_of(data)?;
        let mut pattern = data[..period].to_vec();
        pattern.rotate_right((offset % period as u64) as usize);
        Some(Self(pattern))
    }

    /// The length of that pattern. If the whole has one, it is the shortest of a start that is
    /// twice as long as any pattern (Fine and Wilf), so only one is tried on the whole.
    pub(super) fn period_of(data: &[u8]) -> Option<usize> {
        let repeats = |data: &[u8], period| data[period..] == data[..data.len() - period];
        let start = &data[..data.len().min(2 * MAX_PERIOD)];
        if start.len() == 2 * MAX_PERIOD && !begins_again(start) {
            return None;
        }
        (1..=start.len() / 2)
            .find(|&period| start[period] == start[0] && repeats(start, period))
            .filter(|&period| repeats(data, period))
    }

    /// For people: `zeros`, or `the pattern ff`.
    pub(crate) fn describe(&self) -> String {
        if self.is_zeros() { "zeros".into() } else { format!("the pattern {self}") }
    }

    pub(crate) fn tile(&self) -> Tile {
        Tile { bytes: self.0.repeat(TILE / self.0.len() + 2), period: self.0.len() as u64 }
    }
}

/// Whether the first two bytes recur within a period. Most data fails this, and with no branch it
/// takes a few vector instructions.
fn begins_again(data: &[u8]) -> bool {
    let pairs = data[1..=MAX_PERIOD].iter().zip(&data[2..]);
    pairs.fold(false, |any, (&a, &b)| any | ((a == data[0]) & (b == data[1])))
}

/// A fill laid out for `memcmp`, which the C library vectorises for the processor at hand.
pub(crate) struct Tile {
    bytes: Vec<u8>,
    period: u64,
}

impl Tile {
    /// How far into the pattern byte `offset` of the disk is.
    pub fn phase(&self, offset: u64) -> usize {
        (offset % self.period) as usize
    }

    /// The `length` bytes, at most [`TILE`], that belong at byte `offset` of the disk.
    pub fn at(&self, offset: u64, length: usize) -> &[u8] {
        &self.bytes[self.phase(offset)..][..length]
    }

    pub fn write(&self, buffer: &mut [u8], offset: u64) {
        for (chunk, start) in buffer.chunks_mut(TILE).zip((offset..).step_by(TILE)) {
            chunk.copy_from_slice(self.at(start, chunk.len()));
        }
    }
}

impl FromStr for Fill {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let groups = text.split(|c: char| c.is_whitespace() || matches!(c, ':' | ',' | '-'));
        let bare = |group: &str| {
            group.to_lowercase().trim_start_matches("0x").trim_end_matches('h').to_owned()
        };
        let groups: Vec<_> = groups.map(bare).collect();
        // In "0 1", each digit could be a byte or half of one.
        let digits = if groups.iter().all(|group| group.len() % 2 == 0) {
            groups.concat()
        } else {
            String::new()
        };
        hex::decode(digits)
            .ok()
            .filter(|pattern| pattern.len() <= MAX_PERIOD)
            .and_then(|pattern| Self::detect(&pattern.repeat(2), 0))
            .ok_or_else(|| {
                format!("a fill is 1 to {MAX_PERIOD} bytes in hexadecimal, such as 00 or 33CC55AA")
            })
    }
}

impl TryFrom<String> for Fill {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Fill {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0))
    }
}

impl From<Fill> for String {
    fn from(fill: Fill) -> Self {
        fill.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fill_is_reduced_to_its_shortest_period() {
        let shortest = |text: &str| text.parse::<Fill>().map(|fill| fill.to_string());
        assert_eq!(shortest("0000").unwrap(), "00");
        assert_eq!(shortest("0x33CC55AA33CC55AA").unwrap(), "33cc55aa");
        assert_eq!(shortest("abcdab").unwrap(), "abcdab");
        for typed in ["33 CC 55 AA", "0X33,0xcc,0x55,0xAA", "33:cc:55:aa", " 33h CCh 55h AAh "] {
            assert_eq!(shortest(typed).unwrap(), "33cc55aa");
        }
        for bad in ["", "0", "0 1", "zz", &"0102".repeat(33)] {
            assert!(shortest(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_fill_is_detected_at_any_phase() {
        let fill: Fill = "010203".parse().unwrap();
        for offset in [0, 512, 1024] {
            let mut sector = [0; 512];
            fill.tile().write(&mut sector, offset);
            assert_eq!(sector[0], 1 + (offset % 3) as u8);
            assert_eq!(Fill::detect(&sector, offset), Some(fill.clone()));
            sector[300] ^= 1;
            assert_eq!(Fill::detect(&sector, offset), None);
        }
    }
}
