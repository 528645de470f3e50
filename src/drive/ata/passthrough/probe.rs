//! Finds out whether a SCSI disk is an ATA drive, and whether pass-through to it can be trusted.

use super::adapter::{Adapter, Route};
use super::connection::Connection;
use super::device::Device;
use super::failure::Failure;
use super::media::Media;
use super::translator::Translator;
use super::transport::Transport;
use crate::base::text::printable;
use crate::base::{Error, Obstacle, Result};
use crate::drive::ata::{COMMAND_TIMEOUT, Traits};
use crate::store::{Access, Kind, Origin};
use crate::sys::sg::Data;
use crate::wire::ata::{Command, Identify, Width};
use crate::wire::scsi::Inquiry;

/// `None` only if the disk has shown that it is not an ATA drive.
pub fn probe(
    transport: Box<dyn Transport>,
    adapter: &Adapter,
    origin: Origin,
    access: Access,
) -> Result<Option<Device>> {
    let location = origin.location.clone();
    let unusable = |error: std::io::Error| {
        Error::refused(format!("cannot use {location}: {error}"), "run as root, and try again")
    };
    let refusal = |failure| refusal(&location, &adapter.route, &failure);
    let mut translator =
        Translator::new(transport, adapter.route == Route::Libata).map_err(unusable)?;
    translator.only_reads = access == Access::Evidence;
    let inquiry = inquire(&translator).map_err(refusal)?;
    // A USB bridge gives no sign of what it holds, and old ones hang when asked for pages.
    let on_usb = adapter.route == Route::Usb;
    let surely_ata =
        inquiry.names_ata() || !on_usb && has_ata_page(&translator).map_err(refusal)?;
    if !surely_ata && !on_usb {
        return Ok(None);
    }
    if access != Access::Inspect {
        translator.ask_for_descriptor_sense();
    }
    // A memory stick may answer a command that it does not know with anything at all.
    let shows_no_ata = |failure: &Failure| match failure {
        Failure::Rejected(_) => true,
        Failure::Forbidden => false,
        _ => inquiry.removable,
    };
    let identify = match identify(&mut translator) {
        Err(failure) if !surely_ata && shows_no_ata(&failure) => return Ok(None),
        other => other.map_err(refusal)?,
    };
    let returns_wide_registers = access != Access::Evidence
        && !twice(|| translator.run(&Command::CheckPowerMode, &mut Data::None, COMMAND_TIMEOUT))
            .map_err(refusal)?
            .in_fixed_sense;
    check_geometry(&identify, &location)?;
    translator.sector_size = identify.sector_size();
    if translator.short_cdbs && identify.width() == Width::Lba48 {
        return Err(refusal(Failure::Incomplete("its adapter carries no 48-bit commands")));
    }
    let traits = traits(&identify, origin, bridge(&adapter.route, &inquiry), access);
    if access != Access::Inspect {
        if traits.bridge.is_some() {
            check_reads(&mut translator, &identify).map_err(refusal)?;
        }
        if let Some(disk) = translator.transport.disk() {
            disk.drop_page_caches().map_err(unusable)?;
        }
    }
    let connection = Connection::new(translator, identify, location);
    let media = Media::new(connection, adapter.max_transfer, traits.bridge.is_some());
    Ok(Some(Device::new(media, traits, adapter.max_transfer, returns_wide_registers, access)))
}

/// One link error does not make an adapter unusable.
fn twice<T>(mut attempt: impl FnMut() -> Result<T, Failure>) -> Result<T, Failure> {
    match attempt() {
        Err(Failure::Link(_)) => attempt(),
        other => other,
    }
}

fn inquire(translator: &Translator) -> Result<Inquiry, Failure> {
    Inquiry::decode(&translator.ask(&Inquiry::CDB, Inquiry::BYTES)?)
        .ok_or(Failure::Incomplete("its answer to INQUIRY is cut short"))
}

fn has_ata_page(translator: &Translator) -> Result<bool, Failure> {
    match translator.ask(&Inquiry::PAGES_CDB, u8::MAX) {
        Err(Failure::Rejected(_)) => Ok(false),
        pages => Ok(Inquiry::lists_ata_page(&pages?)),
    }
}

fn identify(translator: &mut Translator) -> Result<Identify, Failure> {
    match twice(|| translator.identify()) {
        Err(Failure::Rejected(_)) => {
            translator.short_cdbs = true;
            translator.identify()
        }
        other => other,
    }
}

/// Some bridges pass on only the few commands that monitoring tools need.
fn check_reads(translator: &mut Translator, identify: &Identify) -> Result<(), Failure> {
    let mut sector = vec![0; identify.sector_size() as usize];
    let rejected = |dma| {
        let read =
            Command::Read { width: identify.width(), dma, lba: identify.sectors() / 2, sectors: 1 };
        let answer = translator.run(&read, &mut Data::In(&mut sector), COMMAND_TIMEOUT);
        matches!(answer, Err(Failure::Rejected(_)))
    };
    if [false, true].into_iter().all(rejected) {
        return Err(Failure::Incomplete("its adapter passes no reads on"));
    }
    Ok(())
}

fn refusal(location: &str, route: &Route, failure: &Failure) -> Error {
    let cause = format!("ATA pass-through to {location} does not work: {failure}");
    match (failure, route) {
        (Failure::Forbidden, _) => {
            Error::refused(cause, "run as root, or with CAP_SYS_RAWIO and CAP_SYS_ADMIN")
        }
        // No adapter is to blame, so the block layer would do no better.
        (Failure::Gone, _) | (_, Route::Libata) => {
            Error::refused(cause, "check the drive's cable and power")
        }
        _ => Error::refused(cause, "connect the drive directly to a SATA port")
            .because(Obstacle::Bridge),
    }
}

fn check_geometry(identify: &Identify, location: &str) -> Result<()> {
    let (sector_size, sectors) = (identify.sector_size(), identify.sectors());
    if !matches!(sector_size, 512 | 1024 | 2048 | 4096) {
        Err(Error::refused(
            format!("{location} has {sector_size}-byte sectors, which are not supported"),
            "reformat it to 512 or 4096 bytes with its maker's tool",
        ))
    } else if sectors == 0 || sectors > identify.width().max_lba() + 1 {
        Err(Error::refused(
            format!("{location} claims {sectors} sectors, which its commands cannot address"),
            "power-cycle the drive; if that does not help, destroy it",
        ))
    } else {
        Ok(())
    }
}

fn bridge(route: &Route, inquiry: &Inquiry) -> Option<String> {
    let name = printable(format!("{} {}", inquiry.vendor, inquiry.product).trim());
    match route {
        Route::Libata | Route::Virtual if inquiry.names_ata() => None,
        Route::Usb => Some(format!("USB bridge ({name})")),
        Route::Controller(driver) => Some(format!("SAS or RAID controller ({driver})")),
        Route::Libata | Route::Virtual | Route::Unknown => {
            Some(format!("unidentified adapter ({name})"))
        }
    }
}

fn traits(identify: &Identify, origin: Origin, bridge: Option<String>, access: Access) -> Traits {
    Traits {
        origin: Origin {
            kind: Kind::Ata,
            model: identify.model(),
            serial: identify.serial(),
            wwn: identify.wwn(),
            sector_size: identify.sector_size(),
            rotational: identify.rotational(),
            ..origin
        },
        emulated: false,
        is_evidence: access == Access::Evidence,
        profile: None,
        bridge,
        format_unit: is_travelstar_5k100(&identify.model()),
        ragged_size: None,
    }
}

/// F7h is vendor specific: on any other model it could mean anything.
fn is_travelstar_5k100(model: &str) -> bool {
    model.split(' ').any(|word| word.starts_with("HTS5410") && word.get(9..11) == Some("G9"))
}
