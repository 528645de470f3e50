//! Plain bytes: a raw file, a block device, a disk image or a remote NBD export.

mod access;
pub mod blocks;
pub mod device;
pub mod encrypted;
pub mod evidence;
mod footprint;
mod image;
mod medium;
#[cfg(any(test, fuzzing))]
mod memory;
mod open;
mod origin;
mod overwrite;
mod pipeline;
mod raw;
pub mod remote;
pub mod rescue;
#[cfg(test)]
mod tests;

pub use access::Access;
pub use blocks::{Blocks, Extent, Progress, Zeroing};
pub use device::MediumId;
pub use device::claim::check_unused;
pub use device::holder::holder_of;
pub use device::identity::{disk_serial, model as disk_model, serial_of_port};
pub use device::layers::footprint_at;
pub use device::sysfs::Sysfs;
pub use footprint::{DriveName, Footprint, Identity, Likeness, Region};
pub use image::{DiskFile, FileRole, Format};
pub use medium::{Leftovers, Purpose, Store, WriteCount};
#[cfg(any(test, fuzzing))]
pub use memory::Memory;
pub use open::{data_files, open, open_among, open_protected, remote_addresses};
pub use origin::{Kind, Origin, StoredHashes};
pub use overwrite::{Contents, Overwrite, OverwriteLog, Overwritten, Position};
pub use pipeline::Pipeline;
