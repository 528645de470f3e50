//! Erasing an NVMe namespace: by Sanitize, by Format NVM, or with zeros from the host.

mod attempt;
mod firmware;
mod hidden;
mod methods;
mod offer;
mod out_of_reach;
mod recover;
mod remedies;
mod sanitizer;
mod visit;

pub use out_of_reach::OutOfReach;
pub use sanitizer::Nvme;
