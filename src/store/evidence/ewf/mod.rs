//! The Expert Witness formats E01 and Ex01. Comments cite the headings of libewf's descriptions,
//! "Expert Witness Compression Format (EWF)" and "… 2 (EWF2)".
//!
//! Opening reads the sections of each segment into an `index`, which has a line for each `table`
//! and none for a chunk. Nothing is believed before its checksum.

mod chunk;
mod disk;
mod e01;
mod ex01;
mod fields;
mod index;
mod table;

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use disk::Disk;
use fields::{bytes, damaged};
use index::{Index, Next, Version};

use super::files::{Files, missing_segment, not_the_first};
use super::set::Set;
use super::unread;
use crate::base::{Error, Result};
use crate::finding::EvidenceLimit;
use crate::store::device::claim::shown;
use crate::store::raw::Raw;
use crate::store::{Access, Blocks, Format, Store};

const LOGICAL_SIGNATURES: [&[u8]; 2] = [b"LVF\x09\x0D\x0A\xFF\0", b"LEF2\x0D\x0A\x81\0"];

pub fn open(first: &Path, access: Access) -> Result<Arc<dyn Store>> {
    let (mut files, mut file) = Files::open(first, access)?;
    let (version, number) = read_header(&file).map_err(|error| unusable(first, &error))?;
    if number != 1 {
        return Err(not_the_first(first, "the one that ends in .E01 or .Ex01"));
    }
    let (mut index, mut path) = (Index::default(), first.to_owned());
    while let Next::Segment = (version.read_sections)(&file, files.count() - 1, &mut index)
        .map_err(|error| unusable(&path, &error))?
    {
        let wanted = files.count() + 1;
        path = find_segment(first, wanted)?;
        file = files.add(&path)?;
        let (own, number) = read_header(&file).map_err(|error| unusable(&path, &error))?;
        if (own.signature, number) != (version.signature, wanted as u64) {
            return Err(unusable(
                &path,
                &damaged(format!("it is not segment {wanted} of this set")),
            ));
        }
    }
    let media = index.whole_media().map_err(|error| unusable(first, &error))?;
    let origin = &mut files.origin;
    (origin.format, origin.model) = (Some(Format::Ewf), version.model.into());
    (origin.sector_size, origin.physical_sector_size) = (media.sector_size, media.sector_size);
    origin.stored_hashes = index.hashes;
    let mut remarks = vec![EvidenceLimit::AcquiredDiskOnly];
    remarks.extend(origin.stored_hashes.is_empty().then_some(EvidenceLimit::NoStoredHash));
    let is_untied = files.count() > 1 && media.set == [0; 2];
    remarks.extend(is_untied.then_some(EvidenceLimit::SegmentsUntied));
    let set = Set::new(files, Disk::new(media, index.tables), remarks);
    Ok(unread::without(Arc::new(set), index.unread, "The set's list of read errors".into(), None))
}

fn read_header(file: &Raw) -> io::Result<(&'static Version, u64)> {
    let header = bytes(file, 0, file.size().min(ex01::HEADER_BYTES))?;
    match [&e01::VERSION, &ex01::VERSION].into_iter().find(|it| header.starts_with(it.signature)) {
        Some(version) => Ok((version, (version.segment_number)(&header))),
        None if LOGICAL_SIGNATURES.iter().any(|signature| header.starts_with(signature)) => {
            Err(fields::unsupported("it is logical evidence, which holds files and no disk"))
        }
        None if header.starts_with(b"ADCRYPT\0") => Err(fields::unsupported("it is encrypted")),
        None => Err(damaged("it does not start like an E01 or Ex01 file")),
    }
}

fn unusable(path: &Path, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        io::ErrorKind::Unsupported => "export a raw image with the program that made it",
        _ => "check --format, and that the copy is whole; `ewfverify` gives a second opinion",
    };
    Error::refused(format!("cannot read {} as ewf: {error}", shown(path)), remedy)
}

fn find_segment(first: &Path, number: usize) -> Result<PathBuf> {
    let extension = first.extension().and_then(OsStr::to_str).and_then(|it| extension(it, number));
    let path = first.with_extension(extension.ok_or_else(|| {
        Error::refused(
            format!("{} goes on in segment {number}, whose name cannot be told", shown(first)),
            "give the segments their own names again: NAME.E01, NAME.E02 and so on",
        )
    })?);
    if matches!(path.try_exists(), Ok(false)) { Err(missing_segment(&path)) } else { Ok(path) }
}

/// "Segment file extensions": `E99` is followed by `EAA`, and `EZZ` by `FAA`.
fn extension(first: &str, number: usize) -> Option<String> {
    let head =
        first.strip_suffix("01").filter(|it| it.bytes().all(|it| it.is_ascii_alphabetic()))?;
    let (last, kept) = head.as_bytes().split_last()?;
    let Some(count) = number.checked_sub(100) else { return Some(format!("{head}{number:02}")) };
    let a = if head.starts_with(char::is_uppercase) { b'A' } else { b'a' };
    let carried = u8::try_from(usize::from(*last) + count / (26 * 26)).ok()?;
    let letters = [carried, a + (count / 26 % 26) as u8, a + (count % 26) as u8];
    String::from_utf8([kept, &letters].concat()).ok().filter(|_| carried.is_ascii_alphabetic())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extensions_go_from_digits_to_letters() {
        for (first, number, wanted) in [
            ("E01", 2, Some("E02")),
            ("E01", 100, Some("EAA")),
            ("E01", 776, Some("FAA")),
            ("E01", 14_971, Some("ZZZ")),
            ("E01", 14_972, None),
            ("s01", 101, Some("sab")),
            ("Ex01", 776, Some("EyAA")),
            ("img", 2, None),
        ] {
            assert_eq!(extension(first, number).as_deref(), wanted);
        }
    }
}
