//! A SCSI drive's account of its own condition.

use super::Link;
use crate::drive::{Health, HealthStatus};
use crate::wire::scsi::Command;
use crate::wire::scsi::logs::{self, Page};

/// `None` if the drive keeps no logs. Only the pages that it lists are asked for.
pub fn read(link: &mut Link) -> Option<Health> {
    let listed = page(link, logs::SUPPORTED_PAGES)?;
    let mut figure = |wanted: Page, decode: fn(&[u8]) -> Option<u64>| {
        listed.contains(&wanted.0).then(|| decode(&page(link, wanted)?)).flatten()
    };
    let failing =
        figure(logs::INFORMATIONAL_EXCEPTIONS, |body| logs::is_failing(body).map(u64::from));
    let errors = logs::ERROR_COUNTERS.map(|counters| figure(counters, logs::uncorrected_errors));
    let health = Health {
        status: failing.map(|it| if it == 0 { HealthStatus::Ok } else { HealthStatus::Failing }),
        power_on_hours: figure(logs::BACKGROUND_SCAN, logs::power_on_hours),
        wear_percent: figure(logs::SOLID_STATE_MEDIA, logs::wear_percent),
        media_errors: errors.into_iter().flatten().reduce(u64::saturating_add),
        pending_sectors: listed.contains(&logs::PENDING_DEFECTS.0).then(|| pending(link)).flatten(),
        reallocated_sectors: grown_defects(link),
    };
    (health != Health::default()).then_some(health)
}

fn page(link: &mut Link, wanted: Page) -> Option<Vec<u8>> {
    let data = link.run(&Command::LogSense { page: wanted.0, subpage: wanted.1 }).ok()?;
    logs::body(wanted, &data).map(<[u8]>::to_vec)
}

fn pending(link: &mut Link) -> Option<u64> {
    let listed = page(link, logs::SUPPORTED_SUBPAGES)?;
    let is_listed = listed.as_chunks().0.contains(&<[u8; 2]>::from(logs::PENDING_DEFECTS));
    logs::pending_defects(&is_listed.then(|| page(link, logs::PENDING_DEFECTS))??)
}

fn grown_defects(link: &mut Link) -> Option<u64> {
    let header = match link.run(&Command::GrownDefects12) {
        Err(failure) if failure.is_illegal() => link.run(&Command::GrownDefects10),
        other => other,
    };
    logs::grown_defects(&header.ok()?)
}
