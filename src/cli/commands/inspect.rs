use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use crate::base::{Error, Result, durable, units};
use crate::cli::exit::Exit;
use crate::cli::flags::Global;
use crate::cli::flags::target;
use crate::cli::terminal::output;
use crate::drive::nvme::{NvmeDetails, namespaces};
use crate::drive::{self, Disk, Protocol};
use crate::report::Tool;
use crate::sanitize;
use crate::store::{Access, DiskFile, FileRole, Format};
use crate::wire::ata::Security;

/// Show a disk's identity, capacities, security state and health
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  nullproof inspect /dev/sdX
  nullproof inspect /dev/sdX --diagnostics drive.json
  nullproof inspect --control ctl.sock vm --json
  hdparm --Istdout /dev/sdX > id.txt && nullproof inspect --identify id.txt
  nvme id-ctrl /dev/nvme0 | nullproof inspect --identify /dev/stdin")]
pub struct Args {
    /// An image, a block device or an NBD URI
    #[arg(value_name = "TARGET", required_unless_present = "identify")]
    name: Option<OsString>,
    /// Decode saved identify data instead: raw bytes, or what `hdparm --Istdout` or `nvme id-ctrl` prints
    #[arg(long, value_name = "FILE", conflicts_with_all = ["name", "control", "format"])]
    identify: Option<PathBuf>,
    /// Also write what the drive and the kernel answered, for a bug report: no data, and no serials
    #[arg(long, value_name = "FILE", conflicts_with_all = ["identify", "control"])]
    diagnostics: Option<PathBuf>,
    /// Print the report's `disk` object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: target::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        if let Some((path, name)) = self.diagnostics.as_ref().zip(self.name.as_ref()) {
            write_diagnostics(name, self.target.formats.of_only(name)?, path)?;
        }
        let mut quarantined = false;
        let disk = match &self.identify {
            Some(path) => read_capture(path)?,
            None => {
                let target = self.target.open(&self.name.unwrap_or_default(), Access::Inspect)?;
                let disk = target.disk()?;
                quarantined = target.is_quarantined(global.state().ok().as_ref(), &disk)?;
                disk
            }
        };
        if self.json {
            output::json(&disk);
            return Ok(Exit::Passed);
        }
        let mut rows = rows(&disk);
        if quarantined {
            rows.push(("Quarantine", "yes: its last erase did not pass".into()));
        }
        output::table(
            &rows.into_iter().map(|(label, value)| vec![label.into(), value]).collect::<Vec<_>>(),
        );
        Ok(Exit::Passed)
    }
}

/// This comes first, since a drive that cannot be described needs it most.
fn write_diagnostics(target: &OsStr, format: Option<Format>, path: &Path) -> Result<()> {
    let name = path.display();
    sanitize::diagnose(target, format, Tool::VERSION_AND_BUILD)?.save(path).map_err(|error| {
        let cause = format!("cannot write the diagnostics to {name}: {error}");
        Error::refused(cause, "name a new file in a folder that you can write to")
    })?;
    output::note(format!(
        "Wrote {name}. It holds none of the disk's data, and serials are masked."
    ));
    Ok(())
}

/// The file is read once, because it may be a pipe.
fn read_capture(path: &Path) -> Result<Disk> {
    const MAX_BYTES: u64 = 64 << 10;
    let location = path.display().to_string();
    let parsed = durable::read_limited(path, MAX_BYTES).map_err(|error| error.to_string());
    let parsed = parsed.and_then(|bytes| {
        drive::nvme::parse_capture(&bytes, location.clone())
            .unwrap_or_else(|| drive::ata::decode_capture(&bytes, location.clone()))
    });
    parsed.map_err(|cause| {
        let remedy = "give the 512 raw bytes of IDENTIFY DEVICE or the text of `hdparm --Istdout`; \
            for NVMe, what `nvme id-ctrl` prints as text, JSON or binary";
        Error::refused(format!("cannot use {location}: {cause}"), remedy)
    })
}

type Row = (&'static str, String);

/// A row for each thing that is known. What the target has no means to tell gets none.
fn rows(disk: &Disk) -> Vec<Row> {
    let drive = match (&disk.profile, disk.protocol) {
        (Some(profile), _) => format!("emulated, profile {profile}"),
        _ if disk.emulated || disk.takes_no_commands() => "none; the host erases it".into(),
        // A server of the first release names no protocol, and knows only ATA.
        (None, named) => protocol(named.unwrap_or(Protocol::Ata)).into(),
    };
    let has_drive = !disk.is_plain() && !disk.takes_no_commands();
    let mut rows = vec![("Target", disk.location.clone())];
    rows.extend(disk.files.iter().flat_map(file_rows));
    rows.extend([("Drive", drive), ("Model", disk.model.clone()), ("Serial", disk.serial.clone())]);
    rows.extend(disk.stored_hashes.md5.clone().map(|hash| ("Stored MD5", hash)));
    rows.extend(disk.stored_hashes.sha1.clone().map(|hash| ("Stored SHA-1", hash)));
    rows.extend(disk.wwn.clone().map(|wwn| ("WWN", wwn)));
    rows.extend(disk.usb_serial.clone().map(|serial| ("USB serial", serial)));
    rows.extend(has_drive.then(|| ("Firmware", disk.firmware.clone())));
    // Saved Identify Controller data says nothing of any namespace.
    if disk.nvme.as_ref().is_none_or(|nvme| nvme.namespace.is_some()) {
        let (logical, physical) = (disk.sector_size, disk.physical_sector_size);
        rows.push(("Sector", format!("{logical} bytes logical, {physical} physical")));
        rows.push(("Visible", capacity(disk, Some(disk.visible_sectors), None, "")));
    }
    let (visible, native) = (Some(disk.visible_sectors), disk.native_sectors);
    match &disk.nvme {
        Some(nvme) => rows.extend(nvme_rows(nvme)),
        None if disk.takes_no_commands() => {
            rows.push(("Hidden", "unknown; the target cannot be asked".into()))
        }
        None if disk.is_plain() => {}
        None if disk.protocol == Some(Protocol::Scsi) => {
            rows.push(("Native", capacity(disk, native, visible, "MODE SELECT")))
        }
        None if disk.protocol == Some(Protocol::Mmc) => {
            rows.push(("All areas", capacity(disk, native, visible, "the boot and other areas")))
        }
        None => rows.extend([
            ("Native", capacity(disk, native, visible, "an HPA or AMAC limit")),
            ("Factory", capacity(disk, disk.factory_sectors, native, "a DCO")),
            ("Security", security(&disk.security)),
        ]),
    }
    // A client of the server can set a password on any disk.
    if disk.is_plain() && (disk.security.enabled || disk.security.frozen) {
        rows.push(("Security", security(&disk.security)));
    }
    rows.extend(disk.health.as_ref().map(|health| ("Health", health.summary())));
    rows
}

fn file_rows(file: &DiskFile) -> Vec<Row> {
    let label = match file.role {
        FileRole::Image => "Image file",
        FileRole::Data => "Data file",
        FileRole::Backing => "Backing file",
    };
    let size = file.bytes.map_or("cannot be opened".into(), units::bytes);
    let mut rows = vec![(label, format!("{} ({size})", file.path))];
    if !file.snapshots.is_empty() {
        rows.push(("  Snapshots", file.snapshots.join(", ")));
    }
    if file.other_links > 0 {
        rows.push(("  Hard links", format!("{} besides this name", file.other_links)));
    }
    rows
}

/// A capacity, and how much of it `limit` hides above the capacity `below`.
fn capacity(disk: &Disk, sectors: Option<u64>, below: Option<u64>, limit: &str) -> String {
    let Some(sectors) = sectors else { return "unknown".into() };
    let hidden = below
        .filter(|&below| below < sectors)
        .map(|below| format!(", {} hidden by {limit}", units::count(sectors - below)));
    let bytes = sectors.saturating_mul(disk.sector_size.into());
    let sizes: Vec<_> = [units::bytes(bytes)].into_iter().chain(units::label(bytes)).collect();
    format!("{} ({}){}", units::sectors(sectors), sizes.join(", "), hidden.unwrap_or_default())
}

fn nvme_rows(nvme: &NvmeDetails) -> Vec<Row> {
    let size = |bytes: Option<u64>| match bytes {
        None => "not reported".into(),
        Some(0) => "none".into(),
        Some(bytes) => units::bytes(bytes),
    };
    let mut rows = Vec::new();
    if let Some((namespace, transport)) = nvme.namespace.zip(nvme.transport.as_ref()) {
        let drive = &nvme.drive_serial;
        rows.push(("Namespace", format!("{namespace} of drive {drive}, over {transport}")));
        rows.extend(metadata(nvme));
        rows.push(("Also attached", namespaces(&nvme.other_namespaces)));
        let detached = match (&nvme.detached_namespaces, nvme.detached_bytes) {
            (None, _) => "unknown".into(),
            (Some(ids), Some(bytes @ 1..)) => {
                format!("{} ({}), hidden from the host", namespaces(ids), units::bytes(bytes))
            }
            (Some(ids), _) => namespaces(ids),
        };
        rows.push(("Detached", detached));
    }
    let methods = if nvme.methods.is_empty() { "none".into() } else { nvme.methods.join(", ") };
    rows.push(("Whole drive", size(nvme.total_bytes)));
    rows.push(("Unallocated", size(nvme.unallocated_bytes)));
    rows.push(("Erases", methods));
    rows
}

fn metadata(nvme: &NvmeDetails) -> Option<Row> {
    let protection = match nvme.protection_type {
        0 => String::new(),
        kind => format!(", with protection information of type {kind}"),
    };
    let bytes = nvme.metadata_bytes;
    (bytes > 0).then(|| ("Metadata", format!("{bytes} bytes a block{protection}")))
}

pub fn protocol(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Ata => "ATA",
        Protocol::Nvme => "NVMe",
        Protocol::Scsi => "SCSI",
        Protocol::Mmc => "eMMC",
    }
}

pub fn security(security: &Security) -> String {
    if !security.supported {
        return "not supported".into();
    }
    let flags = [
        (!security.enabled, "no password"),
        (security.enabled, "password set"),
        (security.enabled && security.level_maximum, "level Maximum"),
        (security.locked, "locked"),
        (security.frozen, "frozen"),
        (security.attempts_expired, "no attempts left"),
        (security.enhanced_erase, "enhanced erase offered"),
    ];
    let estimate = (security.erase_minutes)
        .map(|minutes| format!("erase takes {}", Security::duration_in_words(minutes)));
    let words = flags.into_iter().filter(|(set, _)| *set).map(|(_, words)| words.to_owned());
    words.chain(estimate).collect::<Vec<_>>().join(", ")
}
