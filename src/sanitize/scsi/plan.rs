//! What a method would do to a SCSI drive, for the plan and the report.

use super::hidden::Opening;
use super::methods::{Choice, sanitize_action};
use super::visit::ScsiVisit;
use super::{firmware, rewrite};
use crate::base::units;
use crate::drive::Health;
use crate::sanitize::host::overwrite_offer;
use crate::sanitize::{Leaves, Method, Offer};
use crate::wire::scsi::Condition;

pub fn offer(visit: &ScsiVisit, choice: Choice) -> Offer {
    let (found, method) = (&visit.found, choice.method);
    // A drive that tells no capacity still has some, and needs its fingerprints taken.
    let bytes = found.largest().max(1).saturating_mul(found.disk.sector_size.into());
    let action = sanitize_action(method);
    let needs_writing = rewrite::is_announced(visit, method);
    let offer = match firmware::command(method, found) {
        None => overwrite_offer(bytes),
        Some(command) => {
            let may_be_random = method.may_leave_random() && !needs_writing;
            let leaves = if may_be_random { Leaves::FillOrRandom } else { Leaves::AnyFill };
            let then = match needs_writing {
                true => ", then write zeros, since the drive reads no sector until it is written",
                false => "",
            };
            let destruction = format!("Destroy all data with {}{then}", command.name());
            Offer::new(method, leaves, bytes, destruction)
        }
    };
    let mut warnings = choice.warnings;
    if method == Method::Overwrite {
        warnings.extend(visit.link.drive.overwrite_warnings());
    }
    if method == Method::ScsiFormat {
        warnings.push(
            "A format can take many hours. If the drive loses power or is reset meanwhile, it is \
             unusable until it is formatted again."
                .into(),
        );
        warnings.extend(found.capacity.is_none().then(|| {
            "The drive does not say whether it had protection information, so it will have none."
                .into()
        }));
    }
    let limits = match action {
        Some(_) => Vec::new(),
        None => unreached(visit, method),
    };
    Offer { reaches: choice.reaches, preparation: preparation(visit), limits, warnings, ..offer }
}

/// What an overwrite or a format misses, and SANITIZE would not.
fn unreached(visit: &ScsiVisit, method: Method) -> Vec<String> {
    let (disk, capacity) = (&visit.found.disk, visit.found.capacity);
    let mut limits = Vec::from_iter(disk.health.as_ref().and_then(Health::remapped_limit));
    if !disk.volume {
        limits.push("Unlike SANITIZE, this method need not reach spare sectors or flash.".into());
    }
    let may_unmap = disk.rotational == Some(false) || capacity.is_some_and(|it| it.unmaps);
    if method == Method::ScsiFormat && may_unmap {
        limits.push(
            "This drive may format by unmapping its sectors. Their fill then shows unmapping, not \
             erasure."
                .into(),
        );
    }
    limits
}

fn preparation(visit: &ScsiVisit) -> Vec<String> {
    let hidden = visit.found.largest() - visit.found.disk.visible_sectors;
    let capacity = match (visit.hidden.opening(), hidden) {
        (Opening::Leave, 0) => None,
        (Opening::Restore, 0) => {
            Some("Restore, for good, any capacity that MODE SELECT hides".into())
        }
        (Opening::Restore, _) => Some(format!(
            "Restore, for good, the {} that MODE SELECT hides",
            units::sectors(hidden)
        )),
        (Opening::LookAndPutBack, 0) => Some(
            "Look for capacity that MODE SELECT hides; if there is any, keep it hidden, so the \
             verdict cannot be passed"
                .into(),
        ),
        _ => {
            Some(format!("Keep {} hidden, so the verdict cannot be passed", units::sectors(hidden)))
        }
    };
    let failed = visit.condition() == Some(Condition::SanitizeFailed);
    let exit =
        failed.then(|| "Leave the state in which a failed SANITIZE has put the drive".into());
    exit.into_iter().chain(capacity).collect()
}
