//! Finds an image whose tables lead past the end of its file. QEMU reads zeros there.

use std::io;

use super::{parallels, vdi, vhd, vhdx, vmdk};
use crate::store::Blocks;
use crate::store::image::flaw::Flaw;
use crate::store::image::format::Format;

/// For a file that QEMU reads as `format`.
pub fn is_whole(file: &dyn Blocks, format: Format) -> io::Result<bool> {
    match format {
        Format::Vdi => vdi::is_whole(file),
        Format::Parallels => parallels::is_whole(file),
        Format::Vmdk => vmdk::is_whole(file),
        _ => Ok(true),
    }
}

/// The same for the formats that QEMU then refuses, without a word of the cause.
pub fn is_cause_of_refusal(file: &dyn Blocks, format: Format) -> bool {
    match format {
        Format::Vhd => vhd::footer(file).is_ok_and(|last| !last.starts_with(vhd::COOKIE)),
        Format::Vhdx => vhdx::is_whole(file).is_ok_and(|is_whole| !is_whole),
        other => is_whole(file, other).is_ok_and(|is_whole| !is_whole),
    }
}

pub fn cut_short() -> Flaw {
    Flaw::new(
        "is cut short, so part of its disk is missing",
        "copy it again; to destroy it, erase each of its files with --format raw",
    )
}
