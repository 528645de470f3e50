//! A chosen method in words: for the plan, and for the report's limits.

use super::hidden::{self, Coverage};
use super::methods::{Choice, Firmware};
use super::remedies::LIFT_BLOCK_SID;
use super::visit::NvmeVisit;
use crate::drive::nvme::{Survey, namespaces};
use crate::sanitize::host::overwrite_offer;
use crate::sanitize::{Leaves, Offer};
use crate::wire::nvme::{FormatErase, SanitizeAction};

const UNMAPPING: &str = "The drive may deallocate the blocks that it erases, and then answers \
    reads with zeros or ones without looking at the flash. Such a read-back shows unmapping, not \
    erasure. That the flash was erased is the firmware's word.";
const BY_HOST: &str = "An overwrite by the host does not reach an NVMe drive's spare and retired \
    flash.";
const ON_FABRIC: &str = "The drive was reached over a fabric. What stands behind its controller, \
    and any snapshots or replicas there, are unknown.";

pub fn offer(visit: &NvmeVisit, choice: &Choice) -> Offer {
    let (found, bytes) = (&visit.found, visit.device.store().size());
    let offer = match choice.firmware {
        None => overwrite_offer(bytes),
        Some(firmware) => {
            let may_be_random = choice.method.may_leave_random();
            let leaves = if may_be_random { Leaves::FillOrRandom } else { Leaves::AnyFill };
            Offer::new(choice.method, leaves, bytes, destruction(firmware, choice))
        }
    };
    let estimate = match (choice.firmware, visit.sanitize_log) {
        (Some(Firmware::Sanitize(action)), Some(log)) => log.estimate(action),
        _ => None,
    };
    let time =
        estimate.map(|time| format!(" (the drive estimates {} min)", time.as_secs().div_ceil(60)));
    let leave_failure = "Sanitize once without witnesses, to end the state that a failed one left";
    Offer {
        reaches: choice.siblings.iter().map(|node| node.medium).collect(),
        estimate,
        preparation: visit.is_shut.then(|| leave_failure.into()).into_iter().collect(),
        destruction: offer.destruction.clone() + &time.unwrap_or_default(),
        limits: limits(found, choice),
        warnings: [choice.warnings.clone(), warnings(visit, choice)].concat(),
        ..offer
    }
}

pub fn coverage(choice: &Choice) -> Coverage {
    match choice.firmware {
        Some(Firmware::Sanitize(_)) => Coverage::Sanitized,
        _ => Coverage::NotErased,
    }
}

fn destruction(firmware: Firmware, choice: &Choice) -> String {
    let command = match firmware {
        Firmware::Sanitize(SanitizeAction::Block) => "Sanitize (block erase)",
        Firmware::Sanitize(SanitizeAction::Crypto) => "Sanitize (crypto erase)",
        Firmware::Sanitize(SanitizeAction::Overwrite) => "Sanitize (one pass of zeros)",
        Firmware::Format(FormatErase::UserData) => "Format (user data erase, same block format)",
        Firmware::Format(FormatErase::Crypto) => "Format (crypto erase, same block format)",
    };
    match siblings(choice) {
        None => format!("Destroy all data with NVMe {command}"),
        Some(others) => format!("Destroy all data with NVMe {command}, sent once for {others} too"),
    }
}

fn siblings(choice: &Choice) -> Option<String> {
    let nodes: Vec<_> = choice.siblings.iter().map(ToString::to_string).collect();
    (!nodes.is_empty()).then(|| nodes.join(", "))
}

fn limits(found: &Survey, choice: &Choice) -> Vec<String> {
    let mut limits = vec![if choice.firmware.is_some() { UNMAPPING } else { BY_HOST }.to_owned()];
    match (siblings(choice), &found.layout.attached[..]) {
        (Some(others), _) => limits.push(format!(
            "The same command also erases {others}. Each namespace has its own read-back and report."
        )),
        (None, []) => {}
        (None, others) => limits.push(format!(
            "This erase covers one namespace. It leaves out {} of the same drive.",
            namespaces(others)
        )),
    }
    if coverage(choice) != Coverage::Sanitized {
        limits.extend(found.disk.health.as_ref().and_then(|health| health.remapped_limit()));
    }
    limits.extend(found.layout.topology.is_on_fabric().then(|| ON_FABRIC.into()));
    limits
}

fn warnings(visit: &NvmeVisit, choice: &Choice) -> Vec<String> {
    let (found, mut warnings) = (&visit.found, Vec::new());
    if hidden::doubt(found, coverage(choice)).is_some() {
        warnings.push(
            "The verdict cannot be passed while a namespace may be detached. Attach it with \
             `nvme attach-ns` and name it too, or use a sanitize method."
                .into(),
        );
    }
    let Some(firmware) = choice.firmware else { return warnings };
    if firmware.is_drive_wide(&found.controller) {
        if let Some(detached @ [_, ..]) = found.layout.detached.as_deref() {
            let detached = namespaces(detached);
            warnings.push(format!("The command can destroy the detached {detached} as well."));
        }
        if found.controller.has_peers {
            warnings.push(
                "The drive can have further controllers. The command also destroys whatever \
                 another host or a virtual machine keeps on it."
                    .into(),
            );
        }
    }
    if !found.layout.attached.is_empty() && choice.siblings.is_empty() {
        warnings.push(
            "Linux holds up all reads and writes to the drive's other namespaces until the Format \
             has ended."
                .into(),
        );
    }
    if visit.locking.sid_blocked {
        warnings.push(format!(
            "The computer's firmware has sent Block SID, after which some drives refuse to erase. \
             If this one does, {LIFT_BLOCK_SID}."
        ));
    }
    if visit.locking.enabled {
        warnings.push(
            "The drive has Opal locking turned on, and may refuse to erase. If it does, reset it \
             with the PSID printed on its label."
                .into(),
        );
    }
    warnings
}
