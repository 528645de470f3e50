//! Files and block devices as the kernel knows them: who holds them, and what they are.

pub mod claim;
pub mod holder;
pub mod identity;
mod medium_id;
pub mod sysfs;

pub use medium_id::MediumId;
