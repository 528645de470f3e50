//! NVMe drives: how commands reach a namespace, and what the drive says of itself.

mod capture;
mod details;
mod device;
mod forbidden;
mod link;
mod pass_through;
mod survey;
mod topology;
mod transport;

pub use capture::parse_capture;
pub use details::{NvmeDetails, namespaces};
pub use device::{Device, Opened, open};
pub use link::Link;
pub use survey::{Layout, Survey};
pub use topology::{Node, Topology};
pub use transport::{Completion, Transfer, Transport};
