//! What a report says of an NVMe drive beyond the fields that every disk has.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::wire::nvme::{Controller, FormatErase, SanitizeAction};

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

impl NvmeDetails {
    /// What Identify Controller alone tells.
    pub(super) fn of_controller(controller: &Controller) -> Self {
        let methods = [
            ("sanitize-block", controller.offers_sanitize(SanitizeAction::Block)),
            ("sanitize-crypto", controller.offers_sanitize(SanitizeAction::Crypto)),
            ("sanitize-overwrite", controller.offers_sanitize(SanitizeAction::Overwrite)),
            ("nvme-format", controller.offers_format(FormatErase::UserData)),
            ("nvme-format-crypto", controller.offers_format(FormatErase::Crypto)),
        ];
        let offered = methods.into_iter().filter(|(_, offered)| *offered);
        Self {
            drive_serial: controller.serial.clone(),
            methods: offered.map(|(name, _)| name.into()).collect(),
            total_bytes: controller.total_bytes,
            unallocated_bytes: controller.unallocated_bytes,
            ..Self::default()
        }
    }
}

/// Namespaces in words: `none`, `namespace 3`, `namespaces 3, 4`.
pub fn namespaces(identifiers: &[u32]) -> String {
    const MOST_SHOWN: usize = 32;
    let mut numbers: Vec<_> = identifiers.iter().take(MOST_SHOWN).map(u32::to_string).collect();
    if identifiers.len() > MOST_SHOWN {
        numbers.push(format!("and {} more", identifiers.len() - MOST_SHOWN));
    }
    match &numbers[..] {
        [] => "none".into(),
        [one] => format!("namespace {one}"),
        _ => format!("namespaces {}", numbers.join(", ")),
    }
}
