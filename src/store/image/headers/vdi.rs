//! The VDI header, version 1.1 (`VdiHeader` in QEMU's block/vdi.c).

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use super::fields::{Header, field, guid_text, le32, le64, not_a};
use super::table::Table;
use crate::store::Blocks;
use crate::store::image::backing::Backing;
use crate::store::image::flaw::{AS_RAW_FILES, Flaw};
use crate::store::image::format::Format;
use crate::store::image::padded::bytes_at;
use crate::store::image::shape::Variant;

const SIGNATURE_AT: usize = 0x40;
const VERSION_AT: usize = 0x44;
const HEADER_BYTES_AT: usize = 0x48;
const TYPE_AT: usize = 0x4C;
const MAP_AT: usize = 0x154;
const DATA_AT: usize = 0x158;
const GEOMETRY_AT: usize = 0x15C;
const SIZE_AT: usize = 0x170;
const BLOCK_BYTES_AT: usize = 0x178;
const BLOCK_EXTRA_AT: usize = 0x17C;
/// The image's own, and that of its last change.
const UUIDS_AT: usize = 0x188;
/// The parent's own, and that of the parent's last change.
const PARENT_UUIDS_AT: [usize; 2] = [0x1A8, 0x1B8];
/// VirtualBox's header is longer than QEMU's by a second geometry.
const BIOS_GEOMETRY_AT: usize = 0x1C8;
const LONG_HEADER_BYTES: u32 = 0x190;

/// This entry of the map, and the one above it, stand for a block that is not stored.
const DISCARDED: u64 = 0xFFFF_FFFE;
const STATIC: u32 = 2;
/// Undo and differencing images.
const WITH_PARENT: [u32; 2] = [3, 4];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    #[serde(with = "hex")]
    uuids: [u8; 32],
    #[serde(with = "hex")]
    geometry: [u8; 12],
    bios_geometry: Option<[u32; 4]>,
}

pub fn read(file: &dyn Blocks) -> Result<Header<Kept>, Flaw> {
    let head = bytes_at(file, 0, 512)?;
    let number = |at| le32(&head, at);
    if number(SIGNATURE_AT) != 0xBEDA_107F {
        return Err(not_a(Format::Vdi));
    }
    let (version, block_bytes) = (number(VERSION_AT), number(BLOCK_BYTES_AT));
    if version != 0x0001_0001 {
        let what = format!("has VDI version {}.{}, not 1.1", version >> 16, version & 0xFFFF);
        return Err(Flaw::new(what, AS_RAW_FILES));
    }
    // QEMU overlooks the extra bytes, and would read each block from the wrong place.
    if block_bytes != 1 << 20 || number(BLOCK_EXTRA_AT) != 0 {
        let stored = u64::from(block_bytes) + u64::from(number(BLOCK_EXTRA_AT));
        let what = format!("has VDI blocks of {stored} bytes, and QEMU reads only those of 1 MiB");
        return Err(Flaw::new(what, AS_RAW_FILES));
    }
    let kept = Kept {
        uuids: field(&head, UUIDS_AT),
        geometry: field(&head, GEOMETRY_AT),
        bios_geometry: (number(HEADER_BYTES_AT) >= LONG_HEADER_BYTES)
            .then(|| std::array::from_fn(|index| number(BIOS_GEOMETRY_AT + 4 * index))),
    };
    let uuid = PARENT_UUIDS_AT.map(|at| field(&head, at)).into_iter().find(|it| *it != [0; 16]);
    let uuid = uuid.or(WITH_PARENT.contains(&number(TYPE_AT)).then_some([0; 16]));
    Ok(Header {
        kept,
        variant: if number(TYPE_AT) == STATIC { Variant::Fixed } else { Variant::Growing },
        parent: uuid.map(|uuid| Backing::by_id("UUID", guid_text(uuid))),
        size: uuid.map(|_| le64(&head, SIZE_AT)),
    })
}

pub fn is_whole(file: &dyn Blocks) -> io::Result<bool> {
    let head = bytes_at(file, 0, 512)?;
    let [at, data, block_bytes] =
        [MAP_AT, DATA_AT, BLOCK_BYTES_AT].map(|at| le32(&head, at).into());
    let map = Table { at, entry_bytes: 4, block_bytes, disk_bytes: le64(&head, SIZE_AT) };
    map.fits(file, |block| (block < DISCARDED).then(|| data + block * block_bytes))
}

impl Kept {
    pub fn restore(&self, blank: &File) -> io::Result<()> {
        blank.write_all_at(&self.uuids, UUIDS_AT as u64)?;
        blank.write_all_at(&self.geometry, GEOMETRY_AT as u64)?;
        let Some(geometry) = self.bios_geometry else { return Ok(()) };
        blank.write_all_at(&LONG_HEADER_BYTES.to_le_bytes(), HEADER_BYTES_AT as u64)?;
        blank.write_all_at(geometry.map(u32::to_le_bytes).as_flattened(), BIOS_GEOMETRY_AT as u64)
    }
}
