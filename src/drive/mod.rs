//! Real drives: how commands reach them, and what they say of themselves.

pub mod ata;
pub mod diagnostics;
mod disk;
mod health;
pub mod hypervisor;
pub mod inventory;
pub mod mmc;
pub mod nvme;
pub mod opal;
mod record;
pub mod scsi;
mod store;
mod sysfs;
mod writes;

pub use disk::{Disk, Protocol, usb_serial};
pub use health::{Health, HealthStatus};
pub use record::{CommandLog, CommandRecord};
