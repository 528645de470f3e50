//! The first step of every run: identify the disk, and refuse whatever is known to fail.

use serde::{Deserialize, Serialize};

use super::journal::Journal;
use super::{Filing, state};
use crate::ata::{Command, Credential, Password, Sanitize, SanitizeStatus};
use crate::base::{Error, Result, units};
use crate::drive::{Disk, Drive, Link, Survey};
use crate::erase::{Method, Performer, security};
use crate::store::{Kind, Purpose};
use crate::verify::{Before, Mode, ReadBack};

/// The most that is fingerprinted before an erase, unless the read-back is full.
pub(super) const FINGERPRINTED_SAMPLE: u64 = 16 * units::GIB;

#[derive(Clone, Debug, Default)]
pub struct EraseOptions {
    pub method: Method,
    pub read_back: ReadBack,
    /// The password that the drive already has.
    pub credential: Option<Credential>,
    pub reclaim: bool,
    pub keep_dco: bool,
    pub allow_bridge: bool,
}

/// What an erase would do, for the user to confirm.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Proposal {
    pub disk: Disk,
    pub method: Method,
    pub performed_by: Performer,
    pub mode: Mode,
    pub steps: Vec<String>,
    pub limits: Vec<String>,
    /// The drive has a password that is neither given nor known to be the temporary one.
    pub needs_password: bool,
}

/// A disk's identity, capacities and security state.
pub fn inspect(drive: &dyn Drive) -> Result<Disk> {
    survey(&mut Link::new(drive)).map(|found| found.disk)
}

pub(super) fn survey(link: &mut Link) -> Result<Survey> {
    Survey::take(link).map_err(|error| {
        let location = &link.drive.traits().origin.location;
        Error::refused(
            format!("cannot identify {location}: {error}"),
            "check that it is connected and powered",
        )
    })
}

/// Surveys a disk that is to be read, and refuses one that cannot be.
pub(super) fn survey_for_reading(link: &mut Link, filing: &Filing) -> Result<Survey> {
    let found = survey(link)?;
    let size = found.disk.sector_size;
    if !matches!(size, 512 | 1024 | 2048 | 4096 | 8192 | 16384) {
        return Err(Error::refused(
            format!("{size}-byte sectors are not supported"),
            "reformat the drive to 512 or 4096",
        ));
    }
    if !(1..=1 << 48).contains(&found.disk.visible_sectors) {
        let capacity = units::sectors(found.disk.visible_sectors);
        return Err(Error::refused(
            format!("the drive reports a capacity of {capacity}"),
            "check that it works",
        ));
    }
    let status = Sanitize::Status { clear_failure: false };
    if found.identify.has_sanitize(status)
        && let Ok(answer) = link.require(Command::Sanitize(status))
        && let Some(share) = SanitizeStatus::decode(&answer).running
    {
        let percent = u32::from(share) * 100 / 65536;
        return Err(Error::refused(
            format!("the drive is running SANITIZE ({percent}% done)"),
            "wait for it to end",
        ));
    }
    filing.check(link.drive.traits())?;
    Ok(found)
}

/// Plans an erase without changing anything.
pub fn propose(drive: &dyn Drive, filing: &Filing, options: &EraseOptions) -> Result<Proposal> {
    let mut link = Link::new(drive);
    let (found, method) = look(&mut link, filing, options)?;
    let disk = &found.disk;
    let mode =
        options.read_back.mode.for_size(found.largest().saturating_mul(disk.sector_size.into()));
    let needs_password = wants_password(disk, method)
        && options.credential.is_none()
        && !Journal::load(&filing.state, disk).temporary_password;
    let limits = [limits(drive, disk, Some(method)), found.unknowns.clone()].concat();
    let steps = steps(&found, method, mode, options);
    Ok(Proposal {
        performed_by: method.performer(disk),
        disk: found.disk,
        method,
        mode,
        steps,
        limits,
        needs_password,
    })
}

/// Surveys the disk, settles the method, and refuses an erase that is known to fail.
pub(super) fn look(
    link: &mut Link,
    filing: &Filing,
    options: &EraseOptions,
) -> Result<(Survey, Method)> {
    let found = survey_for_reading(link, filing)?;
    let method = options.method.choose(&found.identify, link.drive.traits());
    check_method(link, &found, method)?;
    if method != Method::Overwrite && !options.allow_bridge {
        link.drive.traits().check_no_bridge()?;
    }
    let writes_zeros = method == Method::Overwrite || found.disk.is_plain();
    if let Some(fill) =
        options.read_back.expect.as_ref().filter(|fill| writes_zeros && !fill.is_zeros())
    {
        let cause = format!("this erase writes zeros, so it cannot leave {}", fill.describe());
        return Err(Error::refused(cause, "leave out --expect"));
    }
    if options.reclaim && found.disk.kind != Kind::Image {
        return Err(Error::refused(
            "--reclaim frees the blocks of an image file, and this is none",
            "leave it out",
        ));
    }
    if wants_password(&found.disk, method) {
        security::check_attempts(&found.disk.security)?;
    }
    if needs_fingerprints(&found.disk, method, &options.read_back) {
        check_spool_room(filing, &found, options.read_back.mode)?;
    }
    Ok((found, method))
}

/// Refuses a method that the drive would turn down.
pub(super) fn check_method(link: &mut Link, found: &Survey, method: Method) -> Result<()> {
    method.check(&found.identify, link.drive.traits())?;
    if let Some(Command::Sanitize(_)) = method.command()
        && let Ok(answer) =
            link.require(Command::Sanitize(Sanitize::Status { clear_failure: false }))
        && SanitizeStatus::decode(&answer).frozen
    {
        let remedy =
            "power-cycle the drive, or use --method security-enhanced, security or overwrite";
        return Err(Error::refused("the drive's SANITIZE feature is frozen", remedy));
    }
    Ok(())
}

pub(super) fn wants_password(disk: &Disk, method: Method) -> bool {
    disk.security.locked || disk.security.enabled && method.uses_password()
}

/// A plain image or device is erased by our own code, which leaves zeros.
pub(super) fn needs_fingerprints(disk: &Disk, method: Method, read_back: &ReadBack) -> bool {
    method.may_leave_random() && read_back.expect.is_none() && !disk.is_plain()
}

fn check_spool_room(filing: &Filing, found: &Survey, mode: Mode) -> Result<()> {
    let sector_size = u64::from(found.disk.sector_size);
    let sectors = match mode.for_size(found.largest().saturating_mul(sector_size)) {
        Mode::Full => found.largest(),
        _ => found.largest().min(2 * FINGERPRINTED_SAMPLE / sector_size),
    };
    let (needed, folder) = (Before::spool_bytes(sectors), filing.state.path());
    let space = rustix::fs::statvfs(folder).map_err(|error| filing.state.unusable(error.into()))?;
    if space.f_bavail.saturating_mul(space.f_frsize) < needed {
        return Err(Error::refused(
            format!(
                "judging this method needs {} of fingerprints in {}",
                units::bytes(needed),
                folder.display()
            ),
            "free that much, give another --state-dir, use --mode sampled, or name the fill with --expect",
        ));
    }
    state::probe(folder).map_err(|error| filing.state.unusable(error))
}

/// What the run cannot show, whatever its result.
pub(super) fn limits(drive: &dyn Drive, disk: &Disk, method: Option<Method>) -> Vec<String> {
    let mut limits = Vec::new();
    if method.is_some_and(|method| method.performer(disk) == Performer::Host) {
        let role = if disk.profile.is_some() { ", as an emulated drive" } else { "" };
        limits
            .push(format!("This erase is the host's work{role}, not that of a drive's firmware."));
    }
    let purpose = if method.is_some() { Purpose::Erase } else { Purpose::ReadBack };
    match drive.store() {
        Some(store) => limits.extend(store.limits(purpose)),
        None => limits.push(
            "A read-back sees what the drive returns for each address. It cannot see reallocated \
             sectors, spare blocks or flash that is no longer mapped."
                .into(),
        ),
    }
    limits
}

fn steps(found: &Survey, method: Method, mode: Mode, options: &EraseOptions) -> Vec<String> {
    let disk = &found.disk;
    let native = disk.native_sectors.unwrap_or(disk.visible_sectors);
    let (limited, overlaid) =
        (native - disk.visible_sectors, found.largest().saturating_sub(native));
    let for_good = |name: &str, sectors: u64| match options.keep_dco {
        true => format!(
            "Keep the {name} that hides {}, so the verdict cannot be passed",
            units::sectors(sectors)
        ),
        false => format!("Remove, for good, the {name} that hides {}", units::sectors(sectors)),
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
    } else if disk.factory_sectors.is_none() && found.identify.has_dco() && !options.keep_dco {
        steps.push("Remove, for good, any DCO that the drive then admits to".into());
    }
    if needs_fingerprints(disk, method, &options.read_back) {
        steps.push("Fingerprint sectors, in case the erase leaves random contents".into());
    }
    if method.uses_password() && !disk.security.enabled && !disk.is_plain() {
        steps.push(format!("Set the temporary password \"{}\"", Password::TEMPORARY_TEXT));
    }
    steps.push("Plant witness sectors".into());
    let estimate = method
        .minutes(disk)
        .map(|minutes| format!(" (the drive estimates {minutes} min)"))
        .unwrap_or_default();
    steps.push(match method.command().filter(|_| !disk.is_plain()) {
        Some(command) => format!("Destroy all data with {}{estimate}", command.name()),
        None => "Destroy all data by writing zeros from the host".into(),
    });
    steps.push(match mode {
        Mode::Full => "Read back every sector".into(),
        _ => format!("Read back a {}% sample", options.read_back.coverage.percent()),
    });
    if options.reclaim {
        steps.push("Free the image's blocks, if it passed".into());
    }
    steps
}
