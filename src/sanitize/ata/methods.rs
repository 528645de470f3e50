//! The methods on an ATA drive: which one `auto` picks, which it can run, and the plan of each.

use std::io;
use std::time::Duration;

use clap::ValueEnum;

use super::survey::Survey;
use crate::base::{Error, IoFault, Obstacle, Result, units};
use crate::drive::Disk;
use crate::drive::ata::{Drive, Link, Traits};
use crate::sanitize::{Method, Offer};
use crate::wire::ata::{
    Command, Identify, Password, Registers, Sanitize, SanitizeStatus, Security,
};

const OVERWRITE_INSTEAD: &str = "use --method overwrite, which writes zeros from the host and misses spare and reallocated sectors";

/// The erasing command; `None` if the method has none in ATA.
pub fn command(method: Method) -> Option<Command> {
    match method {
        Method::Security | Method::SecurityEnhanced => Some(Command::EraseUnit),
        Method::FormatUnit => Some(Command::FormatUnit),
        Method::SanitizeOverwrite => {
            Some(Command::Sanitize(Sanitize::Overwrite { pattern: 0, passes: 1, invert: false }))
        }
        Method::SanitizeBlock => Some(Command::Sanitize(Sanitize::Block)),
        Method::SanitizeCrypto => Some(Command::Sanitize(Sanitize::Crypto)),
        _ => None,
    }
}

pub fn uses_password(method: Method) -> bool {
    command(method) == Some(Command::EraseUnit)
}

/// Whether the drive's present password stands in the way.
pub fn wants_password(disk: &Disk, method: Method) -> bool {
    disk.security.locked || disk.security.enabled && uses_password(method)
}

/// Settles `auto` by what the drive offers, whatever state it is in. It never picks a key
/// change, whose result cannot be read back, or a host overwrite.
pub fn choose(asked: Method, identify: &Identify, traits: &Traits) -> Method {
    if asked != Method::Auto {
        return asked;
    }
    let sanitize = match identify.rotational() {
        Some(false) => Method::SanitizeBlock,
        _ => Method::SanitizeOverwrite,
    };
    let strongest = [sanitize, Method::SecurityEnhanced]
        .into_iter()
        .find(|&method| is_offered(method, identify, traits));
    strongest.filter(|_| !traits.emulated).unwrap_or(Method::Security)
}

fn is_offered(method: Method, identify: &Identify, traits: &Traits) -> bool {
    match command(method) {
        None => method == Method::Overwrite,
        Some(Command::FormatUnit) => traits.format_unit,
        Some(Command::Sanitize(action)) => identify.has_sanitize(action),
        Some(_) if method == Method::SecurityEnhanced => identify.security().enhanced_erase,
        Some(_) => identify.security().supported,
    }
}

/// Refuses a method that this drive lacks, or cannot run in its present state.
pub fn check(link: &mut Link, found: &Survey, method: Method) -> Result<()> {
    let (identify, traits) = (&found.identify, link.drive.traits());
    if !is_offered(method, identify, traits) {
        return Err(not_offered(method, identify, traits));
    }
    if identify.security().frozen && (uses_password(method) || method == Method::FormatUnit) {
        let thaw = if traits.emulated {
            "power-cycle it in a server, or run `nullproof emulate` without --frozen"
        } else {
            "unplug and replug its power while the machine runs, or suspend to RAM and wake, or turn the freeze off in the firmware setup"
        };
        let remedy = format!("{thaw}; or {OVERWRITE_INSTEAD}");
        let refusal = Error::refused("the drive's security is frozen", remedy);
        return Err(refusal.because(Obstacle::Frozen));
    }
    match command(method) {
        Some(Command::Sanitize(_)) => check_sanitize(link),
        _ => Ok(()),
    }
}

fn check_sanitize(link: &mut Link) -> Result<()> {
    const OTHERS: &str = "use --method security-enhanced, security or overwrite";
    let answer = link.send(Command::Sanitize(Sanitize::Status { clear_failure: false }));
    if !shows_sanitize_state(link.drive, &answer) {
        let cause = "the adapter does not pass on the drive's SANITIZE status, so the end of a \
            SANITIZE could not be seen";
        let remedy = format!("attach the drive to a SATA port, or {OTHERS}");
        return Err(Error::refused(cause, remedy).because(Obstacle::Unsupported));
    }
    if answer.is_ok_and(|answer| answer.succeeded() && SanitizeStatus::decode(&answer).frozen) {
        let remedy = format!("power-cycle the drive, or {OTHERS}");
        let refusal = Error::refused("the drive's SANITIZE feature is frozen", remedy);
        return Err(refusal.because(Obstacle::Frozen));
    }
    Ok(())
}

/// Judges by the `answer` of an idle drive, whose progress the standard fixes at FFFFh. Some SAS
/// adapters give zeros for every register.
fn shows_sanitize_state(drive: &dyn Drive, answer: &io::Result<Registers>) -> bool {
    let is_blank = |answer: &Registers| answer.succeeded() && answer.count == 0 && answer.lba == 0;
    drive.returns_wide_registers()
        && match answer {
            Ok(answer) => !(drive.traits().bridge.is_some() && is_blank(answer)),
            Err(error) => IoFault::of(error) != IoFault::Unsupported,
        }
}

fn not_offered(method: Method, identify: &Identify, traits: &Traits) -> Error {
    let lack = match method {
        Method::Security => "the drive does not support the ATA Security feature set".into(),
        Method::FormatUnit => "this model is not known to have FORMAT UNIT (F7h)".into(),
        _ => format!("the drive does not support {method}"),
    };
    let others: Vec<_> = Method::value_variants()
        .iter()
        .filter(|&&other| command(other).is_some() && is_offered(other, identify, traits))
        .map(Method::to_string)
        .collect();
    let first = match others.is_empty() {
        true => String::new(),
        false => format!("choose one of {}, or ", others.join(", ")),
    };
    Error::refused(lack, format!("{first}{OVERWRITE_INSTEAD}")).because(Obstacle::Unsupported)
}

/// The drive's own estimate.
pub fn estimate(method: Method, disk: &Disk) -> Option<Duration> {
    let minutes = match method {
        _ if disk.emulated => None,
        Method::Security | Method::FormatUnit => disk.security.erase_minutes,
        Method::SecurityEnhanced => disk.security.enhanced_erase_minutes,
        _ => None,
    };
    minutes.map(|minutes| Duration::from_mins(minutes.into()))
}

/// What `method` would do to the drive that was `found`.
pub fn offer(found: &Survey, method: Method, may_remove: bool) -> Offer {
    let disk = &found.disk;
    let bytes = found.largest().saturating_mul(disk.sector_size.into());
    let estimate = estimate(method, disk);
    let offer = match command(method) {
        None => Offer::overwrite(disk, bytes),
        // Our own code erases a plain image, and leaves zeros.
        Some(_) if disk.is_plain() => Offer { method, ..Offer::overwrite(disk, bytes) },
        Some(command) => {
            let time = estimate
                .map(|time| Security::duration_in_words((time.as_secs() / 60) as u32))
                .map(|time| format!(" (the drive estimates {time})"))
                .unwrap_or_default();
            Offer::new(
                method,
                disk,
                bytes,
                format!("Destroy all data with {}{time}", command.name()),
            )
        }
    };
    // An HPA can always be lifted. Any other limit can only be removed.
    let lifted = disk.native_sectors.filter(|_| !found.identify.has_amac());
    Offer {
        keeps_hidden: !may_remove && found.largest() > lifted.unwrap_or(disk.visible_sectors),
        estimate,
        preparation: preparation(found, method, may_remove),
        warnings: found.warnings(),
        ..offer
    }
}

fn preparation(found: &Survey, method: Method, may_remove: bool) -> Vec<String> {
    let disk = &found.disk;
    let native = disk.native_sectors.unwrap_or(disk.visible_sectors);
    let (limited, overlaid) =
        (native - disk.visible_sectors, found.largest().saturating_sub(native));
    let for_good = |name: &str, sectors: u64| match may_remove {
        true => format!("Remove, for good, the {name} that hides {}", units::sectors(sectors)),
        false => format!(
            "Keep the {name} that hides {}, so the verdict cannot be passed",
            units::sectors(sectors)
        ),
    };
    let mut steps = Vec::new();
    if disk.security.locked {
        steps.push("Unlock the drive; if the password only erases, erase first and open hidden areas after".into());
    }
    match limited {
        0 => {}
        _ if found.identify.has_amac() => steps.push(for_good("AMAC limit", limited)),
        _ => steps.push(format!("Open the HPA that hides {}", units::sectors(limited))),
    }
    if overlaid > 0 {
        steps.push(for_good("DCO", overlaid));
    } else if disk.factory_sectors.is_none() && found.identify.has_dco() && may_remove {
        steps.push("Remove, for good, any DCO that the drive then admits to".into());
    }
    if uses_password(method) && !disk.security.enabled && !disk.is_plain() {
        steps.push(format!("Set the temporary password \"{}\"", Password::TEMPORARY_TEXT));
    }
    steps
}
