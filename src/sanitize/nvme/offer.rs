//! A chosen method in words: for the plan, and for the report's limits.

use super::hidden;
use super::methods::{Choice, Firmware};
use super::remedies::LIFT_BLOCK_SID;
use super::session::NvmeSession;
use crate::drive::nvme::{Survey, namespaces};
use crate::finding::{DriveLimit, Limit, SpaceFate};
use crate::sanitize::Offer;
use crate::sanitize::revert::USE_PSID;
use crate::wire::nvme::{FormatErase, SanitizeAction};

pub fn offer(session: &NvmeSession, choice: &Choice) -> Offer {
    let (found, bytes) = (&session.found, session.device.store().size());
    let offer = match choice.firmware {
        None => Offer::overwrite(&found.disk, bytes),
        Some(firmware) => {
            Offer::new(choice.method, &found.disk, bytes, destruction(firmware, choice))
        }
    };
    let estimate = match (choice.firmware, session.sanitize_log) {
        (Some(Firmware::Sanitize(action)), Some(log)) => log.estimate(action),
        _ => None,
    };
    let time =
        estimate.map(|time| format!(" (the drive estimates {} min)", time.as_secs().div_ceil(60)));
    let leave_failure = "Sanitize once without witnesses, to end the state that a failed one left";
    Offer {
        reaches: choice.siblings.iter().map(|node| node.medium).collect(),
        estimate,
        preparation: session.is_shut.then(|| leave_failure.into()).into_iter().collect(),
        destruction: offer.destruction.clone() + &time.unwrap_or_default(),
        limits: limits(found, choice),
        warnings: [choice.warnings.clone(), warnings(session, choice)].concat(),
        ..offer
    }
}

pub fn hidden_fate(choice: &Choice) -> SpaceFate {
    match choice.firmware {
        Some(Firmware::Sanitize(_)) => SpaceFate::Sanitized,
        _ => SpaceFate::NotErased,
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

fn limits(found: &Survey, choice: &Choice) -> Vec<Limit> {
    let of_method = choice.firmware.map_or(DriveLimit::SpareFlash, |_| DriveLimit::EraseMayUnmap);
    let of_others = match (siblings(choice), &found.layout.attached[..]) {
        (Some(others), _) => Some(DriveLimit::SiblingsErased(others)),
        (None, []) => None,
        (None, others) => Some(DriveLimit::OtherNamespaces(namespaces(others))),
    };
    let of_fabric = found.layout.topology.is_on_fabric().then_some(DriveLimit::BehindFabric);
    [Some(of_method), of_others, of_fabric].into_iter().flatten().map(Limit::from).collect()
}

/// The warnings for an `action` that covers the whole drive, also where it has no block device.
pub fn of_whole_drive(found: &Survey, action: &str) -> Vec<String> {
    let mut warnings = Vec::new();
    if let Some(detached @ [_, ..]) = found.layout.detached.as_deref() {
        let detached = namespaces(detached);
        warnings.push(format!("The {action} can destroy the detached {detached} as well."));
    }
    if found.controller.has_peers {
        warnings.push(format!(
            "The drive can have further controllers. The {action} also destroys whatever another \
             host or a virtual machine keeps on it."
        ));
    }
    warnings
}

fn warnings(session: &NvmeSession, choice: &Choice) -> Vec<String> {
    let (found, mut warnings) = (&session.found, Vec::new());
    if hidden::doubt(found, hidden_fate(choice)).is_some() {
        warnings.push(
            "The verdict cannot be passed while a namespace may be detached. Attach it with \
             `nvme attach-ns` and name it too, or use a sanitize method."
                .into(),
        );
    }
    let Some(firmware) = choice.firmware else { return warnings };
    if firmware.is_drive_wide(&found.controller) {
        warnings.extend(of_whole_drive(found, "command"));
    }
    if !found.layout.attached.is_empty() && choice.siblings.is_empty() {
        warnings.push(
            "Linux holds up all reads and writes to the drive's other namespaces until the Format \
             has ended."
                .into(),
        );
    }
    if session.locking.sid_blocked {
        warnings.push(format!(
            "The computer's firmware has sent Block SID, after which some drives refuse to erase. \
             If this one does, {LIFT_BLOCK_SID}."
        ));
    }
    if session.locking.enabled && !session.reverts {
        warnings.push(format!(
            "The drive has Opal locking turned on, and may refuse to erase. If it does, {USE_PSID}."
        ));
    }
    warnings
}
