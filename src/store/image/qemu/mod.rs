//! QEMU's `qemu-img` and `qemu-nbd` as child processes, for the formats that we do not parse.
//!
//! They are always told the format, and get open files in place of names.

mod blank;
mod export;
mod info;
mod program;
mod stop;
mod vhdx;

pub use blank::{Blank, check_written};
pub use export::{Export, Holes, Map};
pub use info::Info;
pub use program::{check_installed, file_options};
pub use stop::Stop;
pub use vhdx::BlockTable;
