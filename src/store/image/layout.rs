//! What an image's header says: its size, and the other files that it names. None of it is trusted.

use std::io;
use std::path::Path;

use super::backing::{Backing, BackingFormat};
use super::flaw::{AS_RAW_FILES, Flaw};
use super::format::Format;
use super::padded::bytes_at;
use super::qcow2::header::Header;
use super::qemu::{self, Stop};
use super::shape::Variant;
use super::single_file::SingleFile;
use super::vmdk_descriptor::{Descriptor, ExtentKind};
use crate::base::{Error, Result, units};
use crate::store::Blocks;
use crate::store::device::claim::{cannot_open, shown};
use crate::store::image::container::UNFINISHED_MAGIC;
use crate::store::raw::Raw;

/// For the formats whose erase makes new tables in memory. VHDX and VMware end here too.
const MAX_DISK_BYTES: u64 = 64 << 40;

pub enum Layout {
    Raw,
    Qcow2(Box<Header>),
    Descriptor(Descriptor),
    SingleFile(SingleFile),
}

impl Layout {
    pub fn read(file: &Raw, path: &Path, format: Format, stop: &Stop) -> Result<Self> {
        let layout = match Self::read_without_qemu(file, path, format)? {
            Some(layout @ (Self::Raw | Self::Qcow2(_))) => return Ok(layout),
            Some(layout) => layout,
            None => {
                qemu::check_installed(path)?;
                let image = SingleFile::read(file, format, stop);
                Self::SingleFile(image.map_err(|flaw| flaw.refusal(path))?)
            }
        };
        let what = match layout.size(file.size()) {
            0 => "is empty".into(),
            1..=MAX_DISK_BYTES => return Ok(layout),
            size => {
                let (size, most) = (units::bytes(size), units::bytes(MAX_DISK_BYTES));
                format!("claims a size of {size}, over the {most} limit")
            }
        };
        Err(Error::refused(format!("{} {what}", shown(path)), AS_RAW_FILES))
    }

    /// `None` for an image that is one file, and that only QEMU can read.
    pub fn read_without_qemu(
        file: &dyn Blocks,
        path: &Path,
        format: Format,
    ) -> Result<Option<Self>> {
        let name = shown(path);
        let failed = |error| cannot_open(&name, &error);
        let refuse = |flaw: Flaw| flaw.refusal(path);
        Ok(Some(match format {
            Format::Raw => Self::Raw,
            Format::Qcow2 => {
                let header = Header::read(file).map_err(failed)?;
                Self::Qcow2(header.map_err(refuse)?.into())
            }
            Format::Vmdk => match &bytes_at(file, 0, 32).map_err(failed)?[..] {
                head if only_names_other_files(head) => {
                    let what = "is a sparse VMDK that only names other files";
                    return Err(refuse(Flaw::new(what, AS_RAW_FILES)));
                }
                head if [b"KDMV", b"COWD", UNFINISHED_MAGIC]
                    .iter()
                    .any(|m| head.starts_with(m)) =>
                {
                    return Ok(None);
                }
                _ => Self::Descriptor(Descriptor::read(file).map_err(refuse)?),
            },
            _ => return Ok(None),
        }))
    }

    /// The size of the guest's disk, in an image file of `file_bytes`.
    pub fn size(&self, file_bytes: u64) -> u64 {
        match self {
            Self::Raw => file_bytes,
            Self::Qcow2(header) => header.size(),
            Self::Descriptor(descriptor) => descriptor.size(),
            Self::SingleFile(image) => image.shape.size,
        }
    }

    /// Whether `now` is the same disk, in the same files, with the same image under it.
    pub fn is_kept_by(&self, now: &Self) -> bool {
        let is_alike = match (self, now) {
            (Self::Raw, Self::Raw) => true,
            // Our own QEMU sets and clears the dirty flag of an image that needs it anyway.
            (Self::Qcow2(old), Self::Qcow2(new)) => {
                old.is_encrypted() == new.is_encrypted() && (new.is_plain() || !old.is_plain())
            }
            (Self::Descriptor(old), Self::Descriptor(new)) => old.extents == new.extents,
            (Self::SingleFile(old), Self::SingleFile(new)) => {
                (old.shape, &old.kept) == (new.shape, &new.kept)
            }
            _ => false,
        };
        is_alike
            && self.size(0) == now.size(0)
            && self.data_names() == now.data_names()
            && self.backing() == now.backing()
    }

    pub fn needs_qemu(&self) -> bool {
        match self {
            Self::Raw => false,
            Self::Qcow2(header) => !header.is_plain(),
            Self::Descriptor(_) | Self::SingleFile(_) => true,
        }
    }

    /// Whether an erase leaves only the tables that `qemu-img` makes for an empty image.
    pub fn is_erased_to_bare_tables(&self) -> bool {
        match self {
            Self::Raw | Self::Qcow2(_) => false,
            Self::Descriptor(it) => it.extents.iter().all(|line| line.kind == ExtentKind::Sparse),
            Self::SingleFile(image) => {
                !matches!(image.shape.variant, Variant::FixedVhd | Variant::Fixed)
            }
        }
    }

    /// The names of the extents or of the data file. One can come twice.
    pub fn data_names(&self) -> Vec<&Path> {
        match self {
            Self::Qcow2(header) => header.data_file.as_deref().into_iter().collect(),
            Self::Descriptor(text) => text.extents.iter().map(|line| line.name.as_ref()).collect(),
            Self::Raw | Self::SingleFile(_) => Vec::new(),
        }
    }

    pub fn backing(&self) -> Option<Backing> {
        match self {
            Self::Raw => None,
            Self::Qcow2(header) => {
                let stated = header.backing_format.as_deref().and_then(Format::from_qemu);
                let format = stated.map_or(BackingFormat::Unstated, BackingFormat::Stated);
                Some(Backing { name: header.backing_name.clone()?, format })
            }
            Self::Descriptor(text) => text.parent.clone(),
            Self::SingleFile(image) => image.parent.clone(),
        }
    }
}

/// With no capacity of its own, a sparse VMDK makes QEMU follow the descriptor inside it.
pub fn only_names_other_files(head: &[u8]) -> bool {
    head.starts_with(b"KDMV") && head.get(12..20) == Some(&[0; 8])
}

pub fn cannot_open_as(path: &Path, format: Format, error: &io::Error) -> Error {
    Error::refused(
        format!("cannot open {} as {format}: {error}", shown(path)),
        format!("check the format, and the image with `qemu-img check`; {AS_RAW_FILES}"),
    )
}
