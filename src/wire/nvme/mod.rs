//! NVM Express: commands, statuses and the data that a drive returns.
//!
//! Names in capitals are the fields of the NVM Express Base Specification. The C names are
//! those of libnvme's `src/nvme/types.h`.

mod bytes;
mod command;
mod controller;
mod logs;
mod namespace;
mod status;

pub use command::{ALL_NAMESPACES, Command, FormatErase, Queue, Sanitize, SanitizeAction};
pub use controller::Controller;
pub use logs::{HealthLog, SanitizeLog, SanitizeState};
pub use namespace::{Namespace, controller_list, namespace_list, protection_bytes};
pub use status::Status;

pub use bytes::IDENTIFY_BYTES;
