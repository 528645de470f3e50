//! QEMU's `qemu-img` and `qemu-nbd` as child processes, for the formats that we do not parse.
//!
//! They are always told the format, and never follow a file name that we have not checked.

mod blank;
mod export;
mod info;
mod program;
mod vhdx;

pub use blank::{Blank, Shape, Variant, check_written};
pub use export::{Export, Map};
pub use info::Info;
pub use program::{check_installed, file_options};
pub use vhdx::BlockTable;
