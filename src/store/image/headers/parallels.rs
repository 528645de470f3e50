//! The header of a Parallels expandable image (QEMU's docs/interop/parallels, "Header" and "BAT").

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use super::fields::{Header, field, le32, le64, not_a};
use super::table::Table;
use crate::store::Blocks;
use crate::store::image::flaw::Flaw;
use crate::store::image::format::Format;
use crate::store::image::padded::bytes_at;
use crate::store::image::shape::Variant;

/// Its table counts sectors, and that of the later one clusters.
const FIRST_MAGIC: &[u8] = b"WithoutFreeSpace";
const LATER_MAGIC: &[u8] = b"WithouFreSpacExt";
const GEOMETRY_AT: usize = 20;
const CLUSTER_SECTORS_AT: usize = 28;
const ENTRIES_AT: usize = 32;
const SECTORS_AT: usize = 36;
const TABLE_AT: u64 = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    has_first_magic: bool,
    #[serde(with = "hex")]
    geometry: [u8; 8],
    cluster_sectors: u32,
}

pub fn read(file: &dyn Blocks) -> Result<Header<Kept>, Flaw> {
    let head = bytes_at(file, 0, 32)?;
    let has_first_magic = head.starts_with(FIRST_MAGIC);
    if !has_first_magic && !head.starts_with(LATER_MAGIC) {
        return Err(not_a(Format::Parallels));
    }
    let (geometry, cluster_sectors) = (field(&head, GEOMETRY_AT), le32(&head, CLUSTER_SECTORS_AT));
    Ok(Header::of(Kept { has_first_magic, geometry, cluster_sectors }, Variant::Growing))
}

pub fn is_whole(file: &dyn Blocks) -> io::Result<bool> {
    let head = bytes_at(file, 0, TABLE_AT)?;
    let block_bytes = u64::from(le32(&head, CLUSTER_SECTORS_AT)) * 512;
    let (unit, sectors) = match head.starts_with(FIRST_MAGIC) {
        true => (512, le32(&head, SECTORS_AT).into()),
        false => (block_bytes, le64(&head, SECTORS_AT)),
    };
    let listed = block_bytes.saturating_mul(le32(&head, ENTRIES_AT).into());
    let disk_bytes = listed.min(sectors.saturating_mul(512));
    let table = Table { at: TABLE_AT, entry_bytes: 4, block_bytes, disk_bytes };
    table.fits(file, |entry| (entry != 0).then(|| entry.saturating_mul(unit)))
}

impl Kept {
    pub fn options(&self) -> String {
        format!("cluster_size={}", u64::from(self.cluster_sectors) * 512)
    }

    pub fn restore(&self, blank: &File) -> io::Result<()> {
        blank.write_all_at(if self.has_first_magic { FIRST_MAGIC } else { LATER_MAGIC }, 0)?;
        blank.write_all_at(&self.geometry, GEOMETRY_AT as u64)
    }
}
