//! Erasing an NVMe namespace: by Sanitize, by Format NVM, or with zeros from the host.

mod eraser;
mod firmware;
mod hidden;
mod medium;
mod methods;
mod offer;
mod recover;
mod remedies;
mod session;

pub use medium::Nvme;
pub use methods::Firmware;
pub use remedies::OVERWRITE_INSTEAD;
