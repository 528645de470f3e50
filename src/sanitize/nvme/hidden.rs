//! Detached namespaces and unallocated capacity: what a drive holds that no read can reach.

use crate::drive::nvme::{Survey, namespaces};
use crate::finding::{Doubt, DriveLimit, HiddenSpace, SpaceFate};

pub fn limits(found: &Survey, fate: SpaceFate) -> Vec<DriveLimit> {
    let unallocated = found.controller.unallocated_bytes.filter(|bytes| *bytes > 0);
    let spaces = detached(found).into_iter().chain(unallocated.map(HiddenSpace::Unallocated));
    spaces.map(|space| DriveLimit::HiddenSpace(space, fate)).collect()
}

/// Why the run cannot pass. One command attaches a detached namespace, and anyone can then read
/// it, so it counts as a limit that was kept does on ATA. Unallocated capacity is like spare
/// flash: no command reads it. On a fabric, other namespaces are other people's volumes.
pub fn doubt(found: &Survey, fate: SpaceFate) -> Option<Doubt> {
    let missed = match fate {
        _ if found.layout.topology.is_on_fabric() => return None,
        SpaceFate::Sanitized => return None,
        SpaceFate::NotErased => "erased",
        SpaceFate::NotRead => "read",
    };
    Some(Doubt::DetachedNamespace { space: detached(found)?, missed })
}

fn detached(found: &Survey) -> Option<HiddenSpace> {
    let bytes = found.disk.nvme.as_ref().and_then(|details| details.detached_bytes);
    match found.layout.detached.as_deref() {
        Some([]) => None,
        Some(detached) => Some(HiddenSpace::Detached { namespaces: namespaces(detached), bytes }),
        None => Some(HiddenSpace::Unlisted),
    }
}
