//! A sparse VMDK's header, and the descriptor inside it (`VMDK4Header` in QEMU's block/vmdk.c).
//! See the two sections "File header" in libvmdk's "VMware Virtual Disk (VMDK) format
//! specification", one for `KDMV` and one for `COWD`.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use serde::{Deserialize, Serialize};

use super::fields::{self, Header, le32, le64};
use super::table::Table;
use crate::base::random_bytes;
use crate::store::Blocks;
use crate::store::image::flaw::Flaw;
use crate::store::image::padded::bytes_at;
use crate::store::image::shape::{Shape, Variant};
use crate::store::image::vmdk_descriptor::{Descriptor, MAX_TEXT_BYTES};
use crate::store::image::vmdk_text::{Settings, Text};

const HEADER_BYTES: u64 = 44;
const FLAGS_AT: usize = 8;
const ZEROED_GRAINS: u32 = 1 << 2;
const COMPRESSED: u32 = 1 << 16;
const TEXT_SECTOR_AT: usize = 28;
const TEXT_SECTORS_AT: usize = 36;
const STREAM_OPTIMISED: &str = "streamOptimized";

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Kept {
    zeroed_grains: bool,
    settings: Settings,
}

/// The offset and the length of the descriptor.
fn text_place(head: &[u8]) -> (u64, u64) {
    let [offset, length] =
        [TEXT_SECTOR_AT, TEXT_SECTORS_AT].map(|at| le64(head, at).saturating_mul(512));
    (offset, if head.starts_with(b"KDMV") && offset > 0 { length.min(MAX_TEXT_BYTES) } else { 0 })
}

/// The descriptor inside a sparse file. It is empty in an extent.
pub fn text(file: &dyn Blocks) -> io::Result<Text> {
    let (offset, length) = text_place(&bytes_at(file, 0, HEADER_BYTES)?);
    Ok(Text::decode(&bytes_at(file, offset, length)?))
}

pub fn read(file: &dyn Blocks) -> Result<Header<Kept>, Flaw> {
    let text = text(file)?;
    if text.value("CID").is_none() || text.extent_lines().count() > 1 {
        return Err(Flaw::new(
            "is one extent of a VMDK disk, and may not be all of it",
            "name the disk's descriptor, which is the small text file that lists its extents; to \
             destroy this one file, pass --format raw",
        ));
    }
    let variant = match text.value("createType") {
        Some(STREAM_OPTIMISED) => Variant::StreamOptimisedVmdk,
        _ => Variant::Growing,
    };
    let kept = Kept { settings: text.settings(), ..Kept::of_extent(file)? };
    Ok(Header { parent: text.parent(), ..Header::of(kept, variant) })
}

/// For a sparse file, also as an extent. A compressed grain that is cut short fails to unpack.
pub fn is_whole(file: &dyn Blocks) -> io::Result<bool> {
    let head = bytes_at(file, 0, 64)?;
    let short = |at| u64::from(le32(&head, at));
    // The capacity, a grain and the directory's place, in sectors; and the grains of one table.
    let (sectors, grains) = match &head[..4] {
        b"KDMV" => ([12, 20, 56].map(|at| le64(&head, at)), short(44)),
        b"COWD" => ([12, 16, 20].map(short), 4096),
        _ => return Ok(true),
    };
    // The directory of a stream is in its footer, without which QEMU refuses it.
    if sectors[2] == u64::MAX {
        return Ok(true);
    }
    let is_packed = head.starts_with(b"KDMV") && le32(&head, FLAGS_AT) & COMPRESSED != 0;
    let [disk_bytes, grain_bytes, at] = sectors.map(|it| it.saturating_mul(512));
    let block_bytes = grain_bytes.saturating_mul(grains);
    Table { at, entry_bytes: 4, block_bytes, disk_bytes }.all(file, |sector, disk_bytes| {
        let table =
            Table { at: sector * 512, entry_bytes: 4, block_bytes: grain_bytes, disk_bytes };
        // The entry 1 stands for a grain of zeros.
        Ok(sector == 0 || table.fits(file, |it| (it > 1 && !is_packed).then_some(it * 512))?)
    })
}

impl Kept {
    pub fn of_extent(file: &dyn Blocks) -> io::Result<Self> {
        let head = bytes_at(file, 0, HEADER_BYTES)?;
        let zeroed_grains = head.starts_with(b"KDMV") && le32(&head, FLAGS_AT) & ZEROED_GRAINS != 0;
        Ok(Self { zeroed_grains, ..Self::default() })
    }

    pub fn options(&self) -> Option<String> {
        self.zeroed_grains.then(|| "zeroed_grain=on".into())
    }

    pub fn restore(&self, blank: &File, shape: Shape, name: &OsStr) -> io::Result<()> {
        let create_type = match shape.variant {
            Variant::VmdkExtent => return Ok(()),
            Variant::StreamOptimisedVmdk => STREAM_OPTIMISED,
            _ => "monolithicSparse",
        };
        let own = Descriptor::of_one_file(name, shape.size, create_type, self.settings.clone());
        let mut text = own.of_empty_disk(u32::from_le_bytes(random_bytes()?));
        let (offset, length) = text_place(&fields::read(blank, 0, HEADER_BYTES)?);
        text.resize(length as usize, 0);
        blank.write_all_at(&text, offset)
    }
}
