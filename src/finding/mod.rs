//! All that a report can say against a pass, or beside one. Each finding is a value, and is worded
//! here alone. Its code in a report is its variant's name in kebab case, so a released variant
//! keeps its name.

mod device;
mod image;
mod limit;
mod storage;

pub use device::DeviceLimit;
pub use image::ImageLimit;
pub use limit::Limit;
pub use storage::{Beyond, HostAction, StorageLimit, Unseen};
