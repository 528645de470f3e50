//! The labelled facts of a certificate. Each is in the report, or it is left out.

use super::part::{Facts, given};
use crate::base::units;
use crate::drive::{Disk, Health, Protocol};
use crate::report::Report;
use crate::sanitize::{DiskKey, Erase, Method, Performer};
use crate::store::{DiskFile, FileRole, Kind};
use crate::verify::{Allocated, Fill, Finding, Gap, Run, Verification};

/// Runs of sectors, or files, that are named. The report has the rest.
const ITEMS_SHOWN: usize = 4;

pub(super) fn expects_zeros(report: &Report) -> bool {
    report.verification.expected.parse().is_ok_and(|fill: Fill| fill == Fill::zeros())
}

/// The command set of the drive, if there was one. The ATA disk that a plain image is made to
/// look like is none, and its firmware and security state say nothing about the image.
fn protocol(disk: &Disk) -> Option<Protocol> {
    let is_older_ata = disk.kind == Kind::Ata || disk.profile.is_some();
    disk.protocol.or(is_older_ata.then_some(Protocol::Ata)).filter(|_| !disk.is_plain())
}

pub(super) fn capacity(disk: &Disk) -> String {
    units::capacity(disk.whole_bytes())
}

pub(super) fn drive(report: &Report) -> Facts {
    let (disk, after) = (&report.disk, report.disk_after.as_ref());
    let change = |show: fn(&Disk) -> String| match after.map(show) {
        Some(after) if after == show(disk) => after,
        after => format!("{}; afterwards {}", show(disk), after.as_deref().unwrap_or("unknown")),
    };
    let nvme = disk.nvme.as_ref();
    let visible = units::bytes(disk.visible_sectors.saturating_mul(disk.sector_size.into()));
    let is_ata = protocol(disk) == Some(Protocol::Ata);
    let hidden = match protocol(disk) {
        _ if disk.takes_no_commands() => Some("could not be asked about".into()),
        Some(Protocol::Ata) => Some(change(hidden_ata)),
        Some(_) => Some(change(hidden_capacity)),
        None => Some(change(hidden_ata)).filter(|_| hidden_ata(disk) != "none"),
    };
    let health = |disk: &Disk| disk.health.as_ref().map(Health::summary);
    let (health_before, health_after) = (health(disk), after.and_then(health));
    given([
        ("Manufacturer", report.certificate.manufacturer.clone()),
        ("Model", Some(disk.model.clone())),
        ("Serial", Some(disk.serial.clone())),
        ("Drive serial", nvme.map(|it| it.drive_serial.clone()).filter(|it| *it != disk.serial)),
        ("Namespace", nvme.and_then(|it| it.namespace).map(|number| number.to_string())),
        ("WWN", disk.wwn.clone()),
        ("USB serial", disk.usb_serial.clone()),
        ("Firmware", protocol(disk).map(|_| disk.firmware.clone())),
        ("Type", Some(kind(disk))),
        ("Found at", Some(disk.location.clone())),
        ("Served as", disk.served_as.clone()),
        ("Data files", files(disk, FileRole::Data)),
        ("Backing files", files(disk, FileRole::Backing)),
        ("Stored MD5", disk.stored_hashes.md5.clone()),
        ("Stored SHA-1", disk.stored_hashes.sha1.clone()),
        ("Capacity", units::label(disk.whole_bytes())),
        ("Visible", Some(format!("{visible}, {}", units::sectors(disk.visible_sectors)))),
        ("Sector", Some(format!("{} bytes", disk.sector_size))),
        ("Hidden", hidden),
        ("Security", is_ata.then(|| change(security))),
        ("Health before", health_before.clone()),
        (
            "Health after",
            if health_after == health_before {
                health_after.map(|_| "the same".into())
            } else {
                health_after
            },
        ),
    ])
}

fn kind(disk: &Disk) -> String {
    let medium = match disk.rotational {
        Some(true) => ", magnetic",
        Some(false) => ", solid state",
        None => "",
    };
    let kind = match (disk.kind, protocol(disk)) {
        (Kind::Image, _) => match disk.format {
            Some(format) => format!("Image file ({format})"),
            None => "Image file".into(),
        },
        (Kind::Nbd, _) => "NBD export".into(),
        _ if disk.emulated => "Block device".into(),
        _ if disk.volume => "Volume of an array, a controller or a hypervisor".into(),
        (_, Some(Protocol::Ata)) => format!("ATA drive{medium}"),
        (_, Some(Protocol::Nvme)) => format!("NVMe drive{medium}"),
        (_, Some(Protocol::Scsi)) => format!("SCSI drive{medium}"),
        (_, Some(Protocol::Mmc)) => "eMMC".into(),
        (_, None) => "Block device".into(),
    };
    kind + &disk.profile.as_ref().map(|name| format!(", emulating {name}")).unwrap_or_default()
}

fn files(disk: &Disk, role: FileRole) -> Option<String> {
    let paths =
        disk.files.iter().filter(|file| file.role == role).map(|file: &DiskFile| &file.path);
    let remark = if role == FileRole::Backing { " (not changed by this run)" } else { "" };
    some_of(paths.cloned()).map(|paths| paths + remark)
}

/// The first few items, and how many more there are. `None` if there are none.
fn some_of(mut items: impl Iterator<Item = String>) -> Option<String> {
    let shown: Vec<_> = items.by_ref().take(ITEMS_SHOWN).collect();
    let more = if items.next().is_some() { " and more; see the report" } else { "" };
    (!shown.is_empty()).then(|| shown.join(", ") + more)
}

fn hidden_ata(disk: &Disk) -> String {
    let size = |name, start: Option<u64>, end: Option<u64>| match start.zip(end) {
        Some((start, end)) if end <= start => None,
        Some((start, end)) => Some(format!("{name} of {}", units::sectors(end - start))),
        None => Some(format!("{name} unknown")),
    };
    let hpa = size("HPA", Some(disk.visible_sectors), disk.native_sectors);
    let dco = size("DCO", disk.native_sectors, disk.factory_sectors);
    let areas: Vec<_> = hpa.into_iter().chain(dco).collect();
    if areas.is_empty() { "none".into() } else { areas.join(", ") }
}

fn hidden_capacity(disk: &Disk) -> String {
    match disk.factory_sectors.map(|all| all.saturating_sub(disk.visible_sectors)) {
        Some(0) => "none".into(),
        Some(sectors) => units::sectors(sectors),
        None => "unknown".into(),
    }
}

fn security(disk: &Disk) -> String {
    let state = match disk.security {
        security if !security.supported => "not supported",
        security if security.locked => "locked",
        security if security.enabled => "password set",
        _ => "no password",
    };
    format!("{state}{}", if disk.security.frozen { ", frozen" } else { "" })
}

pub(super) fn method(report: &Report) -> Facts {
    let (read, tool) = (&report.verification, &report.tool);
    let build = tool.build.as_ref().map(|build| format!(" ({build})")).unwrap_or_default();
    let extent = match &read.sample {
        Some(sample) => format!("sampled in {} subsections", units::count(sample.subsections)),
        None => "full".into(),
    };
    let unfinished = if read.complete { "" } else { ", not finished" };
    let resumed = if read.gaps.is_empty() { "" } else { ", resumed after a pause" };
    let mut facts = match &report.erase {
        Some(record) => erase(report, record),
        None => vec![("Erase", report.stated_erase().unwrap_or_else(|| "none".into()))],
    };
    facts.extend(given([
        ("Read-back", Some(format!("{extent}{unfinished}{resumed}"))),
        ("Allocated data", read.allocated.as_ref().map(allocated)),
        ("Started", Some(time(&report.started))),
        ("Finished", Some(time(&report.finished))),
        ("Tool", Some(format!("{} {}{build} on {}", tool.name, tool.version, report.host))),
        ("Computer", computer(report)),
        ("Not seen in it", unseen(report)),
    ]));
    facts
}

fn allocated(data: &Allocated) -> String {
    let (all, read) = (data.bytes, data.bytes_tried.saturating_sub(data.unreadable_bytes));
    match all.saturating_sub(read) {
        _ if all == 0 => "none; the image is all holes".into(),
        0 => format!("{}, all read", units::bytes(all)),
        rest => format!("{}, of which {} not read", units::bytes(all), units::bytes_at_least(rest)),
    }
}

fn computer(report: &Report) -> Option<String> {
    let machine = report.machine.clone()?;
    let serial = machine.serial.map(|serial| format!("serial {serial}"));
    let tag = machine.asset_tag.map(|tag| format!("asset tag {tag}"));
    let known = [machine.manufacturer, machine.model, serial, tag].into_iter().flatten();
    known.reduce(|all, next| format!("{all}, {next}"))
}

fn unseen(report: &Report) -> Option<String> {
    let details = report.machine.as_ref()?.unseen.iter().map(|it| it.detail.clone());
    details.reduce(|all, next| format!("{all} {next}"))
}

fn erase(report: &Report, erase: &Erase) -> Facts {
    let performer = match erase.performed_by {
        Performer::Host if report.disk.profile.is_some() => "the host, emulating a drive",
        _ => report.performer_name(erase),
    };
    let is_sent = report.technique().is_some();
    let technique = match report.technique_name() {
        None if erase.sending_is_recorded() => {
            "none on record, which ends before an erase was sent"
        }
        None => "unknown; the record does not show whether an erase was sent",
        Some("erase") => "the drive's own, which it does not name",
        Some(name) => name,
    };
    let category = match erase.category {
        Some(category) => format!("{} (NIST SP 800-88)", category.name()),
        None => "none".into(),
    };
    let overwritten = |bytes: u64| {
        let is_thin = report.disk.kind == Kind::Image && bytes < report.verification.bytes_in_scope;
        format!(
            "{} bytes{}",
            units::count(bytes),
            if is_thin { ", not counting holes" } else { "" }
        )
    };
    let gap = |it: &Gap| format!("{} to {}", time(&it.stopped), time(&it.resumed));
    let other_request = |asked: &Method| ![Method::Auto, erase.method].contains(asked);
    given([
        ("Technique", Some(technique.into())),
        (if is_sent { "Erase" } else { "Planned" }, Some(method_name(report, erase.method).into())),
        (
            "Asked for",
            erase.requested_method.filter(other_request).map(|it| format!("{it}, not used")),
        ),
        ("Done by", is_sent.then(|| performer.into())),
        ("Overwritten", erase.bytes_overwritten.map(overwritten)),
        ("Passes", (!erase.passes.is_empty()).then(|| erase.passes.join(", "))),
        ("Gaps", some_of(erase.gaps.iter().map(gap))),
        ("Key", erase.key.as_ref().map(key)),
        ("Category", Some(category)),
        ("Witnesses", report.witness_summary()),
    ])
}

fn key(key: &DiskKey) -> String {
    let exported = if key.exported { "exported" } else { "never exported" };
    format!("{}, in {}; {exported}", key.id, key.location)
}

fn method_name(report: &Report, method: Method) -> &'static str {
    let protocol = protocol(&report.disk);
    let passes = report.erase.as_ref().map_or(&[][..], |erase| &erase.passes);
    match method {
        Method::Overwrite if !passes.is_empty() && passes != ["00"] => "an overwrite in passes",
        Method::LuksKeys => "zeros over the LUKS headers and key slots",
        Method::DiskKey => "a change of the disk's key",
        _ if protocol.is_none() && !expects_zeros(report) => "an overwrite",
        _ if protocol.is_none() => "one pass of zeros",
        Method::Overwrite => "one pass of zeros",
        Method::Auto | Method::Security => "SECURITY ERASE UNIT",
        Method::SecurityEnhanced => "SECURITY ERASE UNIT, enhanced",
        Method::FormatUnit => "FORMAT UNIT",
        Method::SanitizeOverwrite => "SANITIZE, overwrite",
        Method::SanitizeBlock => "SANITIZE, block erase",
        Method::SanitizeCrypto if protocol == Some(Protocol::Ata) => "SANITIZE, crypto scramble",
        Method::SanitizeCrypto => "SANITIZE, cryptographic erase",
        Method::NvmeFormat => "Format NVM, user data erase",
        Method::NvmeFormatCrypto => "Format NVM, cryptographic erase",
        Method::ScsiFormat => "FORMAT UNIT, full",
    }
}

pub(super) fn time(text: &str) -> String {
    text.parse::<jiff::Timestamp>()
        .map_or_else(|_| text.into(), |time| time.strftime("%Y-%m-%d %H:%M:%S UTC").to_string())
}

/// The sectors that were wrong, in one way or another.
pub(super) fn troubles(report: &Report) -> Facts {
    let read = &report.verification;
    let places = |runs: &[Run]| some_of(runs.iter().map(|run| span(run.lba, run.sectors)));
    let counted = |sectors: u64, runs: &[Run]| {
        places(runs).map(|places| format!("{} at LBA {places}", units::sectors(sectors)))
    };
    let finding = |it: &Finding| format!("{} at LBA {}", it.describe(), span(it.lba, it.sectors));
    let unwritable = report.erase.as_ref().and_then(|erase| places(&erase.unwritable));
    given([
        ("Residue", counted(read.residue_sectors, &read.residue)),
        ("Looks like", some_of(read.findings.iter().map(finding))),
        ("In all", (read.totals.len() > 1).then(|| totals(read))),
        ("Unreadable", counted(read.unreadable_sectors, &read.unreadable)),
        ("Not compared", counted(read.uncompared_sectors, &read.uncompared)),
        ("Unwritable", unwritable.map(|places| format!("within LBA {places}"))),
    ])
}

fn totals(read: &Verification) -> String {
    let mut totals = Vec::from_iter(&read.totals);
    totals.sort_by_key(|(_, sectors)| std::cmp::Reverse(**sectors));
    let phrases = totals
        .into_iter()
        .map(|(kind, &sectors)| format!("{} in {}", kind.describe(None), units::sectors(sectors)));
    Vec::from_iter(phrases).join(", ")
}

fn span(lba: u64, sectors: u64) -> String {
    match sectors {
        0 | 1 => lba.to_string(),
        _ => format!("{lba}–{}", lba.saturating_add(sectors - 1)),
    }
}

pub(super) fn stated(report: &Report) -> Facts {
    let people = &report.certificate;
    given([
        ("Customer", people.customer.clone()),
        ("Asset tag", people.asset_tag.clone()),
        ("Case", people.case_number.clone()),
        ("Media type", people.media_type.clone()),
        ("Source", people.media_source.clone()),
        ("Destination", people.destination.clone()),
        ("Backup", people.backup.clone()),
        ("Class before", people.confidentiality_before.clone()),
        ("Class after", people.confidentiality_after.clone()),
        // A read-back alone has it under the method.
        ("Erased by", people.erased_by.clone().filter(|_| report.erase.is_some())),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::example;

    fn labels(change: fn(&mut Disk)) -> Vec<&'static str> {
        let mut report = example::passed();
        change(&mut report.disk);
        report.disk_after = Some(report.disk.clone());
        let labels = drive(&report).into_iter().map(|(label, _)| label);
        labels.filter(|label| ["Firmware", "Security", "Health after"].contains(label)).collect()
    }

    #[test]
    fn an_erase_that_may_not_have_been_sent_has_no_technique_and_no_performer() {
        for (examined, words) in [(None, "unknown"), (Some(0), "none on record")] {
            let mut report = example::passed();
            report.verification.sectors_read = 0;
            report.erase.as_mut().unwrap().witnesses.examined = examined;
            let facts = method(&report);
            assert!(facts[0].1.starts_with(words), "{facts:?}");
            assert!(facts.iter().all(|(label, _)| !["Erase", "Done by"].contains(label)));
        }
    }

    #[test]
    fn a_disk_shows_only_the_facts_of_its_own_protocol() {
        assert_eq!(labels(|_| ()), ["Firmware", "Security"]);
        assert_eq!(labels(|disk| disk.kind = Kind::Block), [""; 0]);
        // As released versions recorded the same device.
        assert_eq!(labels(|disk| (disk.kind, disk.emulated) = (Kind::Block, true)), [""; 0]);
        let nvme = labels(|disk| {
            (disk.kind, disk.protocol) = (Kind::Block, Some(Protocol::Nvme));
            disk.health = Some(Health::default());
        });
        assert_eq!(nvme, ["Firmware", "Health after"]);
    }
}
