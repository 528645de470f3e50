//! Image files whose bytes are not the disk's bytes.
//!
//! A disk is a `chain` of layers, each an image with its files. Plain qcow2 is read and written
//! here, and any other format through QEMU's programs. An erase works on the files themselves.

mod backing;
mod chain;
pub mod container;
mod erase;
mod flaw;
mod format;
mod headers;
mod layer;
mod layout;
pub mod neighbours;
mod padded;
mod qcow2;
mod qemu;
mod remarks;
mod room;
mod shape;
mod shredder;
mod single_file;
mod state;
mod store;
mod view;
mod vmdk_descriptor;
mod vmdk_text;

pub use format::{DiskFile, FileRole, Format};
pub use layer::{claim, data_files, listing, within};
pub use remarks::{of_raw_file, of_raw_part};
pub use store::Image;
