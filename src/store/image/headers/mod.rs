//! What we read ourselves of the formats that QEMU opens: each image's parent, and what makes it
//! its owner's image.
//!
//! An erase keeps numbers and identifiers. It keeps no free text, which could be the tenant's.

mod fields;
mod parallels;
mod qed;
mod table;
pub mod truncation;
mod vdi;
pub mod vhd;
pub mod vhdx;
pub mod vmdk;

use std::ffi::OsStr;
use std::fs::File;
use std::io;

use serde::{Deserialize, Serialize};

use super::flaw::Flaw;
use super::format::Format;
use super::shape::Shape;
use crate::store::Blocks;

pub type Header = fields::Header<Kept>;

/// It is stored in the note of an unfinished erase, so all of it must fit in one sector.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kept {
    /// The note of an earlier release has only a shape.
    #[default]
    Nothing,
    Vhd(vhd::Kept),
    Vhdx(vhdx::Kept),
    Vdi(vdi::Kept),
    Vmdk(vmdk::Kept),
    Qed(qed::Kept),
    Parallels(parallels::Kept),
}

pub fn read(file: &dyn Blocks, format: Format) -> Result<Header, Flaw> {
    Ok(match format {
        Format::Vhd => vhd::read(file)?.map(Kept::Vhd),
        Format::Vhdx => vhdx::read(file)?.map(Kept::Vhdx),
        Format::Vdi => vdi::read(file)?.map(Kept::Vdi),
        Format::Vmdk => vmdk::read(file)?.map(Kept::Vmdk),
        Format::Qed => qed::read(file)?.map(Kept::Qed),
        Format::Parallels => parallels::read(file)?.map(Kept::Parallels),
        other => return Err(fields::not_a(other)),
    })
}

impl Kept {
    /// The part that `qemu-img create` takes as options.
    pub fn options(&self) -> Option<String> {
        match self {
            Self::Vhdx(kept) => Some(kept.options()),
            Self::Vmdk(kept) => kept.options(),
            Self::Qed(kept) => Some(kept.options()),
            Self::Parallels(kept) => Some(kept.options()),
            Self::Nothing | Self::Vhd(_) | Self::Vdi(_) => None,
        }
    }

    /// Puts the rest into the `blank` that it has made for a file called `name`.
    pub fn restore(&self, blank: &File, shape: Shape, name: &OsStr) -> io::Result<()> {
        match self {
            Self::Vhd(kept) => kept.restore(blank, shape),
            Self::Vhdx(kept) => kept.restore(blank),
            Self::Vdi(kept) => kept.restore(blank),
            Self::Vmdk(kept) => kept.restore(blank, shape, name),
            Self::Parallels(kept) => kept.restore(blank),
            Self::Nothing | Self::Qed(_) => Ok(()),
        }
    }

    /// The disk's size, where QEMU says `by_qemu`. It may go by a VHD's geometry, which falls
    /// short of what Hyper-V and VirtualBox show a guest.
    pub fn whole_size(&self, by_qemu: u64) -> u64 {
        if let Self::Vhd(kept) = self { kept.size().max(by_qemu) } else { by_qemu }
    }

    pub fn physical_sector_size(&self) -> u32 {
        if matches!(self, Self::Vhdx(kept) if kept.physical_sector == 4096) { 4096 } else { 512 }
    }
}
