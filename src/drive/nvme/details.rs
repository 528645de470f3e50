//! What a report says of an NVMe drive beyond the fields that every disk has.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// An NVMe namespace, and what else its drive holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct NvmeDetails {
    /// The namespace that this disk is; `null` for saved Identify data.
    pub namespace: Option<u32>,
    /// The serial on the drive's label, which all its namespaces share.
    pub drive_serial: String,
    /// How the host reaches it, such as `pcie` or `tcp`; `null` for saved Identify data.
    pub transport: Option<String>,
    /// The erase methods that its firmware offers.
    pub methods: Vec<String>,
    /// Bytes of metadata that each block has, protection information included.
    pub metadata_bytes: u16,
    /// The type of protection information, or 0 for none.
    pub protection_type: u8,
    /// The drive's other namespaces that are attached, to this host or to another.
    pub other_namespaces: Vec<u32>,
    /// Namespaces that are attached to no controller; `null` if the drive did not say.
    pub detached_namespaces: Option<Vec<u32>>,
    /// Their size together; `null` if unknown.
    pub detached_bytes: Option<u64>,
    /// The capacity of the whole drive; `null` if it does not say.
    pub total_bytes: Option<u64>,
    /// The capacity that belongs to no namespace; `null` if the drive does not say.
    pub unallocated_bytes: Option<u64>,
}

/// Namespaces in words: `none`, `namespace 3`, `namespaces 3, 4`.
pub fn namespaces(identifiers: &[u32]) -> String {
    let numbers: Vec<_> = identifiers.iter().map(u32::to_string).collect();
    match &numbers[..] {
        [] => "none".into(),
        [one] => format!("namespace {one}"),
        _ => format!("namespaces {}", numbers.join(", ")),
    }
}
