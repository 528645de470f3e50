//! Finds the files of a raw image that was cut into segments.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

const DECIMAL: &[u8] = b"0123456789";
const HEX: &[u8] = b"0123456789abcdef";
const LOWER: &[u8] = b"abcdefghijklmnopqrstuvwxyz";
const UPPER: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ";

#[derive(Debug, PartialEq)]
pub struct Segments {
    /// Those that are there, in order.
    pub paths: Vec<PathBuf>,
    /// The first that the names call for, and that is not there.
    pub missing: Option<PathBuf>,
    /// The names alone show a split image. `vm1` and `vm2` may as well be two disks, and a lone
    /// `disk.001` a whole one.
    pub is_evident: bool,
    /// The names say how many there are, so that a missing last one shows too.
    pub is_counted: bool,
}

/// The set that `path` is any one segment of. `None` if its name is no segment's.
pub fn segments(path: &Path) -> io::Result<Option<Segments>> {
    let Some((folder, name)) = path.parent().zip(path.file_name()) else { return Ok(None) };
    let entries = fs::read_dir(Path::new(".").join(folder))?;
    let names = entries.map(|entry| Ok(entry?.file_name().as_bytes().to_vec()));
    let folder = Folder { path: folder, names: names.collect::<io::Result<_>>()? };
    let name = name.as_bytes();
    let [at_end, inside] = counter_places(name);
    let found = [
        folder.counted(name),
        folder.numbered(at_end),
        folder.lettered(at_end),
        folder.numbered(inside),
        folder.lettered(inside),
    ];
    let weight = |set: &Segments| (set.is_counted, set.is_evident, set.paths.len());
    Ok(found.into_iter().flatten().rev().max_by_key(weight))
}

/// The same, only if it is evident. Most names need no listing of their folder for that, which
/// would make the time for a folder of images grow with its square.
pub fn evident_segments(path: &Path) -> io::Result<Option<Segments>> {
    let may_count = |(name, extension): (&[u8], &[u8])| {
        let (prefix, number) = cut_counter(name, DECIMAL);
        let is_apart = prefix.contains(&b'.') || prefix == b"x" || prefix.ends_with(b"of");
        let letters = if name.last().is_some_and(u8::is_ascii_uppercase) { UPPER } else { LOWER };
        let may_start = |width: usize| {
            let (prefix, own) = name.split_at(name.len() - width);
            let first = [prefix, &vec![letters[0]; width], extension].concat();
            let first = path.with_file_name(OsStr::from_bytes(&first));
            own[0] == letters[0] || first.symlink_metadata().is_ok()
        };
        !number.is_empty() && (is_apart || is_part(prefix))
            || (2..=cut_counter(name, letters).1.len()).any(may_start)
    };
    if !counter_places(path.file_name().unwrap_or_default().as_bytes()).into_iter().any(may_count) {
        return Ok(None);
    }
    Ok(segments(path)?.filter(|set| set.is_evident))
}

/// The counter ends the name, or stands before an extension.
fn counter_places(name: &[u8]) -> [(&[u8], &[u8]); 2] {
    let stem = name.iter().rposition(|byte| *byte == b'.').unwrap_or(name.len());
    [name.len(), stem].map(|end| name.split_at(end))
}

struct Folder<'a> {
    path: &'a Path,
    names: BTreeSet<Vec<u8>>,
}

/// Names that differ only in a counter.
struct Series<'a> {
    folder: &'a Folder<'a>,
    prefix: &'a [u8],
    extension: &'a [u8],
    digits: &'static [u8],
}

impl Folder<'_> {
    /// `disk.1of5`.
    fn counted(&self, name: &[u8]) -> Option<Segments> {
        let (rest, total) = cut_counter(name, DECIMAL);
        let (prefix, own) = cut_counter(rest.strip_suffix(b"of")?, DECIMAL);
        let total = number(total).filter(|total| number(own).is_some_and(|own| own <= *total))?;
        let extension = &name[prefix.len() + own.len()..];
        let series = Series { folder: self, prefix, extension, digits: DECIMAL };
        let counters = series.counters(|_| true);
        let mut set = series.set(series.first_number(&counters)?, &counters);
        if (counters.len() as u64) < total && set.missing.is_none() {
            set.missing = Some(series.path(&series.after(counters.last()?)));
        }
        Some(Segments { is_counted: true, is_evident: total > 1, ..set })
    }

    /// `disk.001`, `disk.0` or `x00`.
    fn numbered(&self, (name, extension): (&[u8], &[u8])) -> Option<Segments> {
        let (prefix, own) = cut_counter(name, DECIMAL);
        number(own)?;
        let hex = Series { folder: self, prefix, extension, digits: HEX };
        let is_hex = |it: &[u8]| it.len() == own.len() && it[0] == b'0' && number(it).is_none();
        let digits = if hex.counters(is_hex).is_empty() { DECIMAL } else { HEX };
        let series = Series { digits, ..hex };
        let counters = series.counters(|it| digits == DECIMAL || it.len() == own.len());
        let first = series.first_number(&counters)?;
        let is_padded = counters[0].len() > 1 && counters[0][0] == b'0';
        let starts = counters[0] == first;
        let is_usual = match prefix.ends_with(b".") {
            true => is_padded || starts && extension.is_empty(),
            // What `split -d` adds to a file's name, as in `disk.img00`, starts at zero.
            false => {
                let follows_a_name = prefix.contains(&b'.') && number(counters[0]) == Some(0);
                is_padded && extension.is_empty() && (prefix == b"x" || follows_a_name)
                    || is_padded && is_part(prefix)
                    || starts && prefix.ends_with(b".part")
            }
        };
        let set = series.set(first, &counters);
        let has_more = counters.len() > 1 || starts && set.missing.is_some();
        Some(Segments { is_evident: is_usual && has_more, ..set })
    }

    /// `disk.aa` or `xaaa`.
    fn lettered(&self, (name, extension): (&[u8], &[u8])) -> Option<Segments> {
        let digits = if name.last()?.is_ascii_uppercase() { UPPER } else { LOWER };
        let of_width = |width: usize| {
            let (prefix, own) = name.split_at(name.len() - width);
            let series = Series { folder: self, prefix, extension, digits };
            let counters = series.without_extensions(width);
            let first = vec![digits[0]; width];
            let starts = counters.first() == Some(&&first[..]);
            let set = series.set(first, &counters);
            let is_apart = prefix.ends_with(b".") || prefix == b"x";
            let is_evident = counters.len() > 1 || starts && set.missing.is_some();
            (counters.contains(&own) && (starts || is_apart && own[0] == digits[0]))
                .then_some(Segments { is_evident, ..set })
        };
        let widths = 2..=cut_counter(name, digits).1.len();
        widths.filter_map(of_width).max_by_key(|set| (set.paths.len(), set.missing.is_none()))
    }
}

impl<'a> Series<'a> {
    fn path(&self, counter: &[u8]) -> PathBuf {
        self.folder.path.join(OsStr::from_bytes(&[self.prefix, counter, self.extension].concat()))
    }

    /// Those in the folder, in order.
    fn counters(&self, fits: impl Fn(&[u8]) -> bool) -> Vec<&'a [u8]> {
        let names = self.folder.names.iter();
        let mut counters: Vec<_> = names
            .filter_map(|name| name.strip_prefix(self.prefix)?.strip_suffix(self.extension))
            .filter(|it| !it.is_empty() && it.iter().all(|digit| self.digits.contains(digit)))
            .filter(|it| fits(it))
            .collect();
        counters.sort_by_key(|counter| counter.len());
        counters
    }

    /// `disk.txt` is no segment of `disk.aaa`. One that is lies near another, or has its size.
    fn without_extensions(&self, width: usize) -> Vec<&'a [u8]> {
        let size = |counter: &[u8]| fs::metadata(self.path(counter)).map(|it| it.len()).ok();
        let (mut kept, mut near) = (Vec::<&[u8]>::new(), vec![self.digits[0]; width]);
        let is_widened = |it: &[u8]| it.len() > width && self.digits.last() == it.first();
        for counter in self.counters(|it| it.len() == width || is_widened(it)) {
            let ahead = std::iter::successors(Some(near.clone()), |it| Some(self.after(it)));
            if ahead.take(self.digits.len()).any(|it| it == counter)
                || self.widened(&near) == counter
                || kept.first().is_some_and(|first| size(first) == size(counter))
            {
                kept.push(counter);
                near = counter.to_vec();
            }
        }
        kept
    }

    /// Numbers start at 0 or at 1.
    fn first_number(&self, counters: &[&[u8]]) -> Option<Vec<u8>> {
        let lowest = counters.first()?;
        let zero = vec![b'0'; lowest.len()];
        Some(if **lowest == zero { zero } else { self.after(&zero) })
    }

    fn after(&self, counter: &[u8]) -> Vec<u8> {
        let mut next = counter.to_vec();
        for digit in next.iter_mut().rev() {
            match self.digits.iter().skip_while(|it| *it != digit).nth(1) {
                Some(higher) => {
                    *digit = *higher;
                    return next;
                }
                None => *digit = self.digits[0],
            }
        }
        [&self.digits[1..2], &next].concat()
    }

    /// GNU split makes room before it runs out: `yz` is followed by `zaaa`, and `89` by `9000`.
    fn widened(&self, counter: &[u8]) -> Vec<u8> {
        let next = self.after(counter);
        let is_due = self.digits.last() == next.first() && next.last() == self.digits.first();
        if is_due { [&next[..], &[self.digits[0]; 2]].concat() } else { next }
    }

    /// It may be packed, or a copy through FAT or Windows may have changed the case of its name.
    fn has_under_another_name(&self, counter: &[u8]) -> bool {
        ["", ".gz", ".xz", ".zst", ".bz2", ".lz4", ".zip", ".7z"].iter().any(|packing| {
            let name = [self.prefix, counter, self.extension, packing.as_bytes()].concat();
            self.folder.names.iter().any(|other| other.eq_ignore_ascii_case(&name))
        })
    }

    fn set(&self, first: Vec<u8>, counters: &[&[u8]]) -> Segments {
        let is_gap =
            |pair: &&[&[u8]]| self.after(pair[0]) != pair[1] && self.widened(pair[0]) != pair[1];
        let missing = match counters.first() {
            Some(lowest) if **lowest == first => {
                let gap = counters.windows(2).find(is_gap).map(|pair| self.after(pair[0]));
                let next = counters.last().map(|last| self.after(last));
                gap.or(next.filter(|next| self.has_under_another_name(next)))
            }
            _ => Some(first),
        };
        Segments {
            paths: counters.iter().map(|counter| self.path(counter)).collect(),
            missing: missing.map(|counter| self.path(&counter)),
            is_evident: false,
            is_counted: false,
        }
    }
}

/// Cuts off the `digits` that `name` ends in.
fn cut_counter<'a>(name: &'a [u8], digits: &[u8]) -> (&'a [u8], &'a [u8]) {
    name.split_at(name.iter().rposition(|byte| !digits.contains(byte)).map_or(0, |at| at + 1))
}

fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.parse().ok()
}

/// `disk.part00`, `disk.dd-part-00` and the like.
fn is_part(prefix: &[u8]) -> bool {
    let word = prefix.strip_suffix(b"-").or(prefix.strip_suffix(b"_")).unwrap_or(prefix);
    [b".part", b"-part", b"_part"].iter().any(|ending| word.ends_with(*ending))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is found from the first of `names`, with `?` before a set that is not evident.
    fn found(names: &str) -> String {
        let folder = tempfile::tempdir().unwrap();
        let paths: Vec<_> = names.split(' ').map(|name| folder.path().join(name)).collect();
        for (size, path) in paths.iter().enumerate() {
            fs::write(path, vec![0; size]).unwrap();
        }
        let Some(set) = segments(&paths[0]).unwrap() else { return "none".into() };
        assert_eq!(evident_segments(&paths[0]).unwrap().is_some(), set.is_evident, "{names}");
        let name = |path: &PathBuf| path.file_name().unwrap().to_str().unwrap().to_owned();
        let doubt = (!set.is_evident).then(|| "?".into());
        let missing = set.missing.map(|path| format!("-{}", name(&path)));
        Vec::from_iter(doubt.into_iter().chain(set.paths.iter().map(name)).chain(missing)).join(" ")
    }

    #[test]
    fn a_set_is_found_from_any_of_its_names() {
        for (names, set) in [
            ("d.002 d.001 d.003 d.001.txt e.004", "d.001 d.002 d.003"),
            ("d.0 d.1", "d.0 d.1"),
            ("d.000.dd d.001.dd", "d.000.dd d.001.dd"),
            ("x00 x01", "x00 x01"),
            ("xab xaa xac", "xaa xab xac"),
            ("d.aaa d.aab d.txt d.raw", "d.aaa d.aab"),
            ("d.2of2 d.1of2", "d.1of2 d.2of2"),
            ("d.img_00 d.img_01", "d.img_00 d.img_01"),
            ("d.img01 d.img00", "d.img00 d.img01"),
            ("d-part00 d-part01", "d-part00 d-part01"),
            ("d.img.part1 d.img.part2", "d.img.part1 d.img.part2"),
            ("d.part00.raw d.part01.raw", "d.part00.raw d.part01.raw"),
        ] {
            assert_eq!(found(names), set);
        }
    }

    #[test]
    fn the_first_gap_is_named() {
        for (names, set) in [
            ("d.001 d.003", "d.001 d.003 -d.002"),
            ("d.003 d.002", "d.002 d.003 -d.001"),
            ("d.aa d.ab d.ae", "d.aa d.ab d.ae -d.ac"),
            ("d.ab d.ac", "d.ab d.ac -d.aa"),
            ("d.1of3 d.2of3", "d.1of3 d.2of3 -d.3of3"),
            ("d.001 d.002.gz", "d.001 -d.002"),
            ("d.aa d.ab.xz", "d.aa -d.ab"),
            ("x00 x0a", "x00 x0a -x01"),
            ("d.01.dd d.02.dd d.03.DD", "d.01.dd d.02.dd -d.03.dd"),
        ] {
            assert_eq!(found(names), set);
        }
    }

    #[test]
    fn disks_with_like_names_are_no_evident_set() {
        for names in ["d.img e.img", "d.dd d.gz", "sda sdb", "d.raw"] {
            assert_eq!(found(names), "none");
        }
        for names in ["d.001", "vm1 vm2", "d01.img d02.img", "d.2024 d.2025", "d.1.img d.2.img"] {
            assert!(found(names).starts_with('?'), "{names}");
        }
    }

    #[test]
    fn a_counter_may_grow_wider() {
        let plain = (1..=11).map(|number| format!("d.{number}"));
        let gnu = (0..90).chain(9000..9002).map(|number| format!("d.{number:02}"));
        for names in [Vec::from_iter(plain).join(" "), Vec::from_iter(gnu).join(" ")] {
            assert_eq!(found(&names), names);
        }
    }
}
