//! Files and block devices as the kernel knows them: who holds them, and what they are.

pub mod caches;
pub mod claim;
mod exports;
pub mod file_system;
pub mod holder;
pub mod identity;
pub mod inquiry;
pub mod layers;
pub mod locks;
mod medium_id;
mod mounts;
mod origin;
pub mod partitions;
pub mod paths;
pub mod recognition;
pub mod remarks;
pub mod stack;
pub mod sysfs;
pub mod thin;

pub use medium_id::MediumId;
pub use origin::origin;
