//! All that a report can say against a pass, or beside one. Each finding is a value, and is worded
//! here alone. Its code in a report is its variant's name in kebab case, so a released variant
//! keeps its name.

mod device;
mod doubt;
mod drive;
mod evidence;
mod failure;
mod findings;
mod image;
mod key;
mod limit;
mod storage;
mod unreached;
mod unseen;

pub use device::DeviceLimit;
pub use doubt::{Doubt, SHADOWED};
pub use drive::{DriveLimit, HiddenSpace, SpaceFate};
pub use evidence::EvidenceLimit;
pub use failure::{Failure, Place};
pub use findings::{Findings, Worded};
pub use image::ImageLimit;
pub use key::{KeyCopy, KeyLimit};
pub use limit::Limit;
pub use storage::{Beyond, HostAction, StorageLimit, Unseen};
pub use unreached::{Part, Unreached};
pub use unseen::{OutOfSight, UnseenStorage};
