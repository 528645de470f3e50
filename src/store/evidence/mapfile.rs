//! GNU ddrescue's mapfile (its manual, "Mapfile structure").

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use super::unread::{self, MOST_AREAS};
use crate::base::{Error, Result, units};
use crate::finding::EvidenceLimit;
use crate::store::Store;
use crate::store::device::claim::shown;
use crate::store::rescue::extend;

/// A comment repeats the command line.
const LONGEST_LINE: u64 = 64 << 10;
/// Where the last area ends if ddrescue does not know the size of its input.
const NO_END: u64 = i64::MAX as u64;

/// `copy` without what the mapfile at `path` does not show as rescued, and a digest of those areas.
pub fn with_mapfile(copy: Arc<dyn Store>, path: &Path) -> Result<(Arc<dyn Store>, String)> {
    let name = shown(path);
    let file = File::open(path).map_err(|error| error.to_string());
    let unread = file.and_then(|file| unread_areas(BufReader::new(file), copy.size()));
    let unread = unread.map_err(|why| {
        let remedy = "name the mapfile that GNU ddrescue wrote along with this image";
        Error::refused(format!("cannot use the mapfile {name}: {why}"), remedy)
    })?;
    let remark = EvidenceLimit::MapfileBelieved(name.clone());
    let mut digest = blake3::Hasher::new();
    for area in &unread {
        digest.update([area.start, area.end].map(u64::to_le_bytes).as_flattened());
    }
    let rescued = unread::without(copy, unread, format!("The mapfile {name}"), Some(remark));
    Ok((rescued, digest.finalize().to_string()))
}

/// Also what the map leaves out of a copy of `size` bytes, and what it lists past that.
fn unread_areas(mut text: impl BufRead, size: u64) -> Result<Vec<Range<u64>>, String> {
    let (mut unread, mut end, mut has_status) = (Vec::new(), 0, false);
    let mut add = |area: Range<u64>| {
        if !area.is_empty() {
            extend(&mut unread, area);
        }
        let too_many = || format!("it has over {} areas", units::count(MOST_AREAS as u64));
        (unread.len() <= MOST_AREAS).then_some(()).ok_or_else(too_many)
    };
    for line_number in 1_u64.. {
        let malformed = || format!("line {line_number} is not as ddrescue writes it");
        let mut line = Vec::new();
        match text.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line) {
            Ok(0) => break,
            Ok(length) if length as u64 == LONGEST_LINE => return Err(malformed()),
            other => other.map_err(|error| error.to_string())?,
        };
        let line = String::from_utf8_lossy(&line);
        let fields = line.split('#').next().unwrap_or_default().split_whitespace();
        match Vec::from_iter(fields)[..] {
            [] => {}
            [at, "?" | "*" | "/" | "-" | "F" | "G" | "+", ..] if !has_status => {
                has_status = number(at).ok_or_else(malformed).map(|_| true)?;
            }
            [at, length, status @ ("?" | "*" | "/" | "-" | "+")] if has_status => {
                let at = number(at).filter(|at| *at >= end).ok_or_else(malformed)?;
                let until =
                    number(length).and_then(|it| at.checked_add(it)).ok_or_else(malformed)?;
                if status == "+" && until > size {
                    let (until, size) = (units::count(until), units::count(size));
                    return Err(format!(
                        "it has data up to byte {until}, and the image has {size}"
                    ));
                }
                // One byte past the copy stands for a rest of unknown size.
                let known = if until == NO_END { size.max(at) + 1 } else { until };
                add(end..if status == "+" { at } else { known })?;
                end = until;
            }
            _ => return Err(malformed()),
        }
    }
    if end == 0 {
        return Err("it lists no areas".into());
    }
    add(end..size).map(|()| unread)
}

/// As C writes them.
fn number(text: &str) -> Option<u64> {
    let (digits, radix) = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None => (text, if text.starts_with('0') { 8 } else { 10 }),
    };
    u64::from_str_radix(digits, radix).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_marked_as_rescued_was_read() {
        let map =
            "# a comment\n0x10 ? 1\n8 010 + # in octal\n0x10 4 -\n20 4 *\n24 6 +\r\n40 10 +\n";
        assert_eq!(unread_areas(map.as_bytes(), 60), Ok(vec![0..8, 16..24, 30..40, 50..60]));
        let longer = "0 +\n0 8 +\n8 8 /\n16 8 +\n24 100 ?";
        assert_eq!(unread_areas(longer.as_bytes(), 24), Ok(vec![8..16, 24..124]));
    }

    #[test]
    fn a_map_that_is_damaged_or_of_another_image_is_refused() {
        for (map, why) in [
            ("", "no areas"),
            ("0 + 1\n", "no areas"),
            ("0 8 +\n", "line 1"),
            ("0 +\n0 8 +\n4 8 -\n", "line 3"),
            ("0 +\n0 8\n", "line 2"),
            ("0 +\n1 0xffffffffffffffff -\n", "line 2"),
            ("0 +\n0 65 +\n", "up to byte 65"),
        ] {
            assert!(unread_areas(map.as_bytes(), 64).unwrap_err().contains(why), "{map}");
        }
    }
}
