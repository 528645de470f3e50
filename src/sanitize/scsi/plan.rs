//! What a method would do to a SCSI drive, for the plan and the report.

use super::hidden::Opening;
use super::methods::{Choice, sanitize_action};
use super::session::ScsiSession;
use super::{firmware, rewrite};
use crate::base::units;
use crate::finding::{DriveLimit, Limit};
use crate::sanitize::{Leaves, Method, Offer};
use crate::wire::scsi::Condition;

pub fn offer(session: &ScsiSession, choice: Choice) -> Offer {
    let (found, method) = (&session.found, choice.method);
    // A drive that tells no capacity still has some, and needs its fingerprints taken.
    let bytes = found.largest().max(1).saturating_mul(found.disk.sector_size.into());
    let action = sanitize_action(method);
    let needs_writing = rewrite::is_announced(session, method);
    let offer = match firmware::command(method, found) {
        None => Offer::overwrite(&found.disk, bytes),
        Some(command) => {
            let then = match needs_writing {
                true => ", then write zeros, since the drive reads no sector until it is written",
                false => "",
            };
            let destruction = format!("Destroy all data with {}{then}", command.name());
            let offer = Offer::new(method, &found.disk, bytes, destruction);
            if needs_writing { Offer { leaves: Leaves::AnyFill, ..offer } } else { offer }
        }
    };
    let mut warnings = choice.warnings;
    if method == Method::Overwrite {
        warnings.extend(session.link.drive.overwrite_warnings());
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
        None => unreached(session, method),
    };
    let keeps_hidden = session.hidden.opening() != Opening::Restore
        && found.largest() > found.disk.visible_sectors;
    let preparation = preparation(session);
    Offer { reaches: choice.reaches, keeps_hidden, preparation, limits, warnings, ..offer }
}

/// What an overwrite or a format misses, and SANITIZE would not.
fn unreached(session: &ScsiSession, method: Method) -> Vec<Limit> {
    let (disk, capacity) = (&session.found.disk, session.found.capacity);
    let spare = (!disk.volume).then_some(DriveLimit::SpareSectorsUnerased);
    let may_unmap = disk.rotational == Some(false) || capacity.is_some_and(|it| it.unmaps);
    let unmapping =
        (method == Method::ScsiFormat && may_unmap).then_some(DriveLimit::FormatMayUnmap);
    spare.into_iter().chain(unmapping).map(Limit::from).collect()
}

fn preparation(session: &ScsiSession) -> Vec<String> {
    let hidden = session.found.largest() - session.found.disk.visible_sectors;
    let capacity = match (session.hidden.opening(), hidden) {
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
    let failed = session.condition() == Some(Condition::SanitizeFailed);
    let exit =
        failed.then(|| "Leave the state in which a failed SANITIZE has put the drive".into());
    exit.into_iter().chain(capacity).collect()
}
