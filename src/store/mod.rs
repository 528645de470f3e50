//! Plain bytes: a raw file, a block device, a qcow2 image or a remote NBD export.

mod allocation;
mod blocks;
mod claim;
mod container;
mod direct;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod holder;
mod identity;
mod limits;
#[cfg(any(test, fuzzing))]
mod memory;
mod no_wait;
mod qcow2;
mod raw;
mod remote;
mod sweep;
mod sysfs;
#[cfg(test)]
mod tests;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use blocks::{Blocks, Extent, Zeroing, is_lost};
pub use holder::holder_of;
pub use identity::{disk_serial, model as disk_model};
#[cfg(any(test, fuzzing))]
pub use memory::Memory;
pub use sysfs::Sysfs;

use crate::base::{Error, Result};
use claim::Claim;
use container::Container;
use qcow2::Qcow2;
use raw::Raw;
use remote::{Remote, Uri};

/// What a target is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kind {
    /// A drive that takes ATA commands through the kernel.
    Ata,
    /// Any other block device.
    Block,
    /// A file.
    Image,
    /// A remote NBD export.
    Nbd,
}

/// The format of an image file.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Format {
    /// The file's bytes are the disk's bytes.
    Raw,
    /// QEMU's copy-on-write format.
    Qcow2,
}

/// What the opener means to do, which decides how the target is locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Identity only: takes no lock and works on a target in use.
    Inspect,
    /// Reads while nobody else writes.
    Read,
    /// Reads and writes, alone.
    Write,
    /// As `Write`, but only to destroy the contents, for which no backing file is needed.
    Erase,
}

impl Access {
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Erase)
    }
}

/// Where a store's bytes live.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub kind: Kind,
    /// The canonical path or the URI.
    pub location: String,
    /// The canonical path of an image file.
    pub image: Option<PathBuf>,
    pub format: Option<Format>,
    pub model: String,
    /// At most 20 ASCII characters, the same under every name of this medium, across restarts
    /// and erases, and different for any other medium.
    pub serial: String,
    /// The serials of the other media whose bytes show through this one, at any depth: backing
    /// files, a loop device's file, a partition's disk, the members of a mapped device.
    pub beneath: Vec<String>,
    pub sector_size: u32,
    pub rotational: Option<bool>,
}

impl Origin {
    /// Whether the serial may stay the same when another medium takes this one's place.
    pub fn is_known_only_by_address(&self) -> bool {
        let mut serials = self.beneath.iter().chain([&self.serial]);
        self.kind == Kind::Nbd
            || self.kind == Kind::Block && serials.any(|serial| serial.starts_with("DEV-"))
    }
}

/// What a run does to a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// An erase and its read-back.
    Erase,
    ReadBack,
}

/// What an overwrite writes.
#[derive(Clone, Copy)]
pub enum Contents<'a> {
    /// True holes are skipped and stay holes.
    Zeros,
    /// Fills a buffer with the bytes for the given offset.
    Generated(&'a (dyn Fn(u64, &mut [u8]) + Sync)),
}

/// What a container file holds beside the guest's view and its own live metadata.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Leftovers {
    /// The size of the container file.
    pub file_bytes: u64,
    /// Bytes of the file that were read back.
    pub bytes_read: u64,
    /// Non-zero bytes that the guest cannot see: snapshots, freed and leaked clusters.
    pub residue_bytes: u64,
}

/// Is told how many bytes of how many are done, and answers whether to go on.
pub type Progress<'a> = &'a (dyn Fn(u64, u64) -> bool + Sync);

pub trait Store: Blocks {
    fn origin(&self) -> &Origin;

    /// Destroys `range` where it physically lies, then syncs. Stopping it gives `Interrupted`.
    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()>;

    /// Hands a range that is known to hold zeros back to the host.
    fn reclaim(&self, range: Range<u64>) -> io::Result<()>;

    /// What such a run does not reach, as sentences for the plan and the report.
    fn limits(&self, purpose: Purpose) -> Vec<String>;

    /// Reads back the part of a container file that the guest's view does not cover. `None` for
    /// a store that has none. Stopping it gives `Interrupted`.
    fn leftovers(&self, _progress: Progress<'_>) -> io::Result<Option<Leftovers>> {
        Ok(None)
    }

    /// A value that differs after any write to the medium, where the host keeps one.
    fn change_stamp(&self) -> Option<String> {
        None
    }

    /// Fails if the medium is no longer the one that was opened: resized, deleted or replaced.
    fn check_unchanged(&self) -> io::Result<()> {
        Ok(())
    }

    /// The open block device, if the store is one.
    fn device(&self) -> Option<&File> {
        None
    }
}

/// Opens an image, a block device or an NBD URI, and locks it as `access` demands.
pub fn open(target: &OsStr, format: Option<Format>, access: Access) -> Result<Arc<dyn Store>> {
    let Some(uri) = target.to_str().and_then(Uri::parse).transpose()? else {
        return open_path(Path::new(target), format, access, 0);
    };
    if format == Some(Format::Qcow2) {
        return Err(not_a_file(&uri.to_string()));
    }
    Ok(Arc::new(Remote::open(&uri, access)?))
}

/// Where an NBD URI leads, found without connecting: some servers exit with their first client.
/// Two URIs that share an entry are one disk. `None` for any other target.
pub fn remote_addresses(target: &OsStr) -> Option<Vec<String>> {
    Some(Uri::parse(target.to_str()?)?.ok()?.resolved())
}

fn not_a_file(name: &str) -> Error {
    Error::refused(
        format!("--format qcow2 is for image files, and {name} is not one"),
        "leave it out to work on the raw bytes, or export the image with `qemu-nbd -f qcow2`",
    )
}

/// `depth` counts the qcow2 images that this is a backing file of.
fn open_path(
    path: &Path,
    format: Option<Format>,
    access: Access,
    depth: u32,
) -> Result<Arc<dyn Store>> {
    let name = claim::shown(path);
    let failed = |error| claim::cannot_open(&name, &error);
    let mut raw = Raw::new(Claim::take(path, access)?, access).map_err(failed)?;
    // A locked ATA drive can show no capacity; the pass-through layer decides about it.
    if raw.size() == 0 && !raw.is_scsi() {
        return Err(Error::refused(
            format!("{name} is empty"),
            "name an image or a device that holds at least one byte",
        ));
    }
    // A device is the disk, whatever its last user wrote on it, and its first sector may be bad.
    let is_file = raw.device().is_none();
    let found = match Container::recognise(&raw) {
        Err(error) if is_file && format.is_none() => return Err(failed(error)),
        other => other.unwrap_or_default(),
    };
    match (format, found) {
        (Some(Format::Qcow2), _) if is_file => Ok(Arc::new(Qcow2::open(raw, path, access, depth)?)),
        (Some(Format::Qcow2), _) => Err(not_a_file(&name)),
        (None, Some(container)) if is_file => Err(container.refusal(&name)),
        _ => {
            raw.container = found;
            Ok(Arc::new(raw))
        }
    }
}
