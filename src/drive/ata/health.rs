//! What an ATA drive says of its own condition.

use super::Link;
use crate::drive::{Health, HealthStatus};
use crate::wire::ata::{Command, Identify, Smart};

/// `None` if SMART is off, or the drive answers neither question. SMART is never switched on.
pub fn read_health(link: &mut Link, identify: &Identify) -> Option<Health> {
    if !identify.smart_enabled() {
        return None;
    }
    let verdict = link.require(Command::SmartStatus).ok();
    let failing = verdict.as_ref().and_then(Smart::predicts_failure);
    let table = link.fetch(Command::SmartReadData).ok().as_ref().and_then(Smart::decode);
    let figure = |read: fn(&Smart) -> Option<u64>| table.as_ref().and_then(read);
    let health = Health {
        status: failing.map(|it| if it { HealthStatus::Failing } else { HealthStatus::Ok }),
        power_on_hours: figure(Smart::power_on_hours),
        wear_percent: figure(Smart::wear_percent).filter(|_| identify.rotational() == Some(false)),
        reallocated_sectors: figure(Smart::reallocated_sectors),
        pending_sectors: figure(Smart::pending_sectors),
        media_errors: figure(Smart::uncorrectable_errors),
    };
    Some(health).filter(|health| *health != Health::default())
}
