//! Detached namespaces and unallocated capacity: what a drive holds that no read can reach.

use crate::base::units;
use crate::drive::nvme::{Survey, namespaces};

/// What a run does about the hidden areas.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coverage {
    /// The standard has a Sanitize cover them.
    Sanitized,
    NotErased,
    /// The run erases nothing at all.
    NotRead,
}

/// Sentences for the report's limits.
pub fn limits(found: &Survey, coverage: Coverage) -> Vec<String> {
    let unallocated = found.controller.unallocated_bytes.filter(|bytes| *bytes > 0);
    let unallocated = unallocated
        .map(|bytes| format!("The drive has {} of unallocated capacity.", units::bytes(bytes)));
    let fate = match coverage {
        Coverage::Sanitized => "A Sanitize is meant to cover that space, but it was not read back.",
        Coverage::NotErased => "That space was not erased and not read back, and may hold data.",
        Coverage::NotRead => "That space was not read back, and may hold data.",
    };
    detached(found).into_iter().chain(unallocated).map(|area| format!("{area} {fate}")).collect()
}

/// Why the run cannot pass. One command attaches a detached namespace, and anyone can then read
/// it, so it counts as a limit that was kept does on ATA. Unallocated capacity is like spare
/// flash: no command reads it. On a fabric, other namespaces are other people's volumes.
pub fn doubt(found: &Survey, coverage: Coverage) -> Option<String> {
    let fate = match coverage {
        _ if found.layout.topology.is_on_fabric() => return None,
        Coverage::Sanitized => return None,
        Coverage::NotErased => "not erased",
        Coverage::NotRead => "not read",
    };
    let area = detached(found)?;
    Some(format!("{area} That space was {fate}: attach it with `nvme attach-ns`, and name it too."))
}

fn detached(found: &Survey) -> Option<String> {
    let bytes = found.disk.nvme.as_ref().and_then(|details| details.detached_bytes);
    let size = bytes.map(|bytes| format!(" ({})", units::bytes(bytes))).unwrap_or_default();
    match found.layout.detached.as_deref() {
        Some([]) => None,
        Some(detached) => {
            Some(format!("The drive has the detached {}{size}.", namespaces(detached)))
        }
        None => Some("The drive may have detached namespaces, and does not list them.".into()),
    }
}
