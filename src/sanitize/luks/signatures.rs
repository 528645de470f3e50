//! Finds what else claims a disk that has a LUKS header.
//!
//! `luksFormat` wipes every other signature, so one that is there came later, and its data is not
//! under the keys. cryptsetup asks libblkid, and so does `wipefs`.

use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use super::tolerant;
use crate::base::text::printable;
use crate::base::units::MIB;
use crate::store::Blocks;
use crate::sys::child::{Program, memory_file};

/// An ordinary user's search path may lack these.
const PLACES: [&str; 3] = ["/usr/sbin/wipefs", "/sbin/wipefs", "/usr/bin/wipefs"];
const PATIENCE: Duration = Duration::from_secs(30);
/// libblkid finds its signatures within so much of either end.
const END_BYTES: u64 = 4 * MIB;

/// Their names. `None` if `wipefs` is not installed and there is no partition table, which leaves
/// the rest unknown.
pub fn others(disk: &dyn Blocks) -> io::Result<Option<Vec<String>>> {
    let Some(wipefs) = PLACES.into_iter().find(|place| Path::new(place).exists()) else {
        let has_table = tolerant::read(disk, 0, 512)?.ends_with(&[0x55, 0xAA]);
        return Ok(has_table.then(|| vec!["dos".into()]));
    };
    // It gets a copy of both ends: the disk may be no file, and must not be written.
    let (copy, mut program) = (memory_file(&[])?, Program::new(wipefs));
    let length = disk.size().min(END_BYTES);
    for start in [0, disk.size() - length] {
        copy.write_all_at(&tolerant::read(disk, start, length)?, start)?;
    }
    let path = program.pass(&copy)?;
    let (ended, printed) =
        program.args(["--noheadings", "--output", "TYPE", &path]).run(PATIENCE, &|| true)?;
    if !ended.status.success() {
        return Err(io::Error::other(format!(
            "wipefs says: {}",
            printable(ended.complaint.trim())
        )));
    }
    let printed = String::from_utf8_lossy(&printed);
    let names = printed.split_whitespace().filter(|name| *name != "crypto_LUKS");
    let mut names = Vec::from_iter(names.map(printable));
    names.dedup();
    Ok(Some(names))
}
