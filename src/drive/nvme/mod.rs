//! NVMe drives: how commands reach a namespace, and what the drive says of itself.

mod details;
mod topology;

pub use details::{NvmeDetails, namespaces};
pub use topology::Topology;
