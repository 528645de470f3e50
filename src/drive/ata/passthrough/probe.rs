//! Finds out whether a SCSI disk is an ATA drive, and whether pass-through to it can be trusted.

use std::io::{self, ErrorKind};

use super::adapter::{Adapter, Route};
use super::device::Device;
use super::translator::Translator;
use super::transport::Transport;
use crate::base::text::printable;
use crate::base::{Error, Result};
use crate::drive::ata::{COMMAND_TIMEOUT, Traits};
use crate::store::{Access, Kind, Origin};
use crate::sys::sg::Data;
use crate::wire::ata::{Command, Identify, Width};
use crate::wire::scsi::Inquiry;

const USE_A_PORT: &str = "connect the drive directly to a SATA port";

/// `None` only if the disk has shown that it is not an ATA drive.
pub fn probe(
    transport: Box<dyn Transport>,
    adapter: &Adapter,
    origin: Origin,
    access: Access,
) -> Result<Option<Device>> {
    let refusal = |error: io::Error| refusal(&origin.location, &error);
    let mut translator = Translator::new(transport).map_err(refusal)?;
    let inquiry = inquire(&translator).map_err(refusal)?;
    // A USB bridge gives no sign of what it holds, and old ones hang when asked for pages.
    let on_usb = adapter.route == Route::Usb;
    let surely_ata =
        inquiry.names_ata() || !on_usb && has_ata_page(&translator).map_err(refusal)?;
    if !surely_ata && !on_usb {
        return Ok(None);
    }
    // A memory stick may answer a command that it does not know with anything at all.
    let shows_no_ata = |error: &io::Error| match error.kind() {
        ErrorKind::Unsupported => true,
        ErrorKind::PermissionDenied => false,
        _ => inquiry.removable,
    };
    let identify = match identify(&mut translator) {
        Err(error) if !surely_ata && shows_no_ata(&error) => return Ok(None),
        other => other.map_err(refusal)?,
    };
    translator.run(&Command::CheckPowerMode, Data::None, COMMAND_TIMEOUT).map_err(refusal)?;
    check_geometry(&identify, &translator, &origin.location)?;
    translator.sector_size = identify.sector_size();
    if access != Access::Inspect {
        translator.transport.drop_page_cache().map_err(refusal)?;
    }
    let traits = traits(&identify, origin, bridge(&adapter.route, &inquiry));
    Ok(Some(Device::new(translator, traits, identify, adapter.max_transfer, access)))
}

fn inquire(translator: &Translator) -> io::Result<Inquiry> {
    Inquiry::decode(&translator.ask(&Inquiry::CDB, Inquiry::BYTES)?)
        .ok_or(ErrorKind::InvalidData.into())
}

fn has_ata_page(translator: &Translator) -> io::Result<bool> {
    match translator.ask(&Inquiry::PAGES_CDB, u8::MAX) {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(false),
        pages => Ok(Inquiry::lists_ata_page(&pages?)),
    }
}

fn identify(translator: &mut Translator) -> io::Result<Identify> {
    match translator.identify() {
        Err(error) if error.kind() == ErrorKind::Unsupported => {
            translator.short_cdbs = true;
            translator.identify()
        }
        other => other,
    }
}

fn refusal(location: &str, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        ErrorKind::PermissionDenied => "run as root, or with CAP_SYS_RAWIO and CAP_SYS_ADMIN",
        _ => USE_A_PORT,
    };
    Error::refused(format!("ATA pass-through to {location} does not work: {error}"), remedy)
}

fn check_geometry(identify: &Identify, translator: &Translator, location: &str) -> Result<()> {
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
    } else if translator.short_cdbs && identify.width() == Width::Lba48 {
        Err(Error::refused(
            format!("{location} needs 48-bit commands, which its adapter does not carry"),
            USE_A_PORT,
        ))
    } else {
        Ok(())
    }
}

fn bridge(route: &Route, inquiry: &Inquiry) -> Option<String> {
    let name = printable(format!("{} {}", inquiry.vendor, inquiry.product).trim());
    match route {
        Route::Direct if inquiry.names_ata() => None,
        Route::Usb => Some(format!("USB bridge ({name})")),
        Route::Controller(driver) => Some(format!("SAS or RAID controller ({driver})")),
        Route::Direct | Route::Unknown => Some(format!("unidentified adapter ({name})")),
    }
}

fn traits(identify: &Identify, origin: Origin, bridge: Option<String>) -> Traits {
    Traits {
        origin: Origin {
            kind: Kind::Ata,
            model: identify.model(),
            serial: identify.serial(),
            sector_size: identify.sector_size(),
            rotational: identify.rotational(),
            ..origin
        },
        emulated: false,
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
