//! What a drive and the kernel answered, in a form that a user can attach to a bug report.

mod file;
mod kernel;
mod mask;
mod redact;
mod tape;

pub use file::{Diagnostics, Found};
pub use kernel::KernelFacts;
#[cfg(test)]
pub use tape::{Exchange, Request};
pub use tape::{record, send_nvme, send_scsi};
