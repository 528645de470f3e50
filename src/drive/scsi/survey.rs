//! Asks a SCSI drive about itself, and changes nothing.

use std::io;

use super::device::Layout;
use super::link::{Link, State};
use super::{health, volume};
use crate::base::IoFault;
use crate::base::text::printable;
use crate::drive::{Disk, Protocol};
use crate::store::device::identity::is_blank_name;
use crate::wire::scsi::vital::{self, Characteristics};
use crate::wire::scsi::{Capacity, Command, Inquiry, ModeData};

/// What a drive says of itself in every state.
#[derive(Clone, Debug)]
pub struct Identity {
    pub inquiry: Inquiry,
    wwn: Option<String>,
    /// The pages of vital product data that it has.
    pages: Vec<u8>,
}

impl Identity {
    /// Fails if the drive is no longer the one that was opened.
    pub fn ask(link: &mut Link) -> io::Result<Self> {
        let data = link.run(&Command::Inquiry).map_err(|failure| failure.of("INQUIRY"))?;
        let inquiry = Inquiry::decode(&data)
            .ok_or_else(|| IoFault::Transport.error("the answer to INQUIRY is cut short"))?;
        let pages = page(link, &[vital::SUPPORTED_PAGES], vital::SUPPORTED_PAGES)?;
        let pages = pages.unwrap_or_default();
        if pages.contains(&vital::SERIAL_NUMBER) || link.drive.has_serial() {
            let serial = link.ask(&Command::Vital(vital::SERIAL_NUMBER))?;
            link.drive.check_serial(&serial.unwrap_or_default())?;
        }
        let names = page(link, &pages, vital::IDENTIFICATION)?;
        Ok(Self { inquiry, wwn: names.and_then(|it| vital::world_wide_name(&it)), pages })
    }
}

/// The body of a page of vital product data, if it is among those `listed`.
fn page(link: &mut Link, listed: &[u8], code: u8) -> io::Result<Option<Vec<u8>>> {
    let data = if listed.contains(&code) { link.ask(&Command::Vital(code))? } else { None };
    Ok(data.and_then(|data| vital::body(code, &data).map(<[u8]>::to_vec)))
}

/// A drive at one moment.
#[derive(Clone, Debug)]
pub struct Survey {
    pub disk: Disk,
    pub identity: Identity,
    pub state: State,
    /// `None` if the drive does not tell in its present state.
    pub capacity: Option<Capacity>,
    pub characteristics: Characteristics,
    /// Completes "This is …", unless it is a single drive.
    pub volume: Option<&'static str>,
    /// How many logical units its device has, this one included. A volume counts as one.
    pub units: u64,
}

impl Survey {
    /// Also brings up to date which sectors [`super::Drive::store`] reaches.
    pub fn take(link: &mut Link) -> io::Result<Self> {
        let drive = link.drive;
        let identity = Identity::ask(link)?;
        let volume = volume::kind(&identity.inquiry, identity.wwn.as_deref(), &drive.attachment);
        let characteristics = page(link, &identity.pages, vital::CHARACTERISTICS)?
            .and_then(|body| Characteristics::decode(&body))
            .unwrap_or_default();
        let limits = page(link, &identity.pages, vital::BLOCK_LIMITS)?;
        let state = match link.state()? {
            State::Unready(old_news) if old_news.deferred => link.state()?,
            state => state,
        };
        let capacity = read_capacity(|command| link.ask(command), identity.inquiry.is_modern)?;
        let mut disk = Disk {
            protocol: Some(Protocol::Scsi),
            firmware: printable(&identity.inquiry.revision),
            volume: volume.is_some(),
            ..Disk::of_origin(&drive.origin, drive.node.size())
        };
        disk.wwn = disk.wwn.or(identity.wwn.clone().filter(|name| !is_blank_name(name)));
        disk.rotational = characteristics.rotational;
        if let Some(capacity) = capacity {
            disk.visible_sectors = capacity.sectors;
            disk.sector_size = capacity.sector_size;
            disk.physical_sector_size = capacity.physical_sector_size();
        }
        *drive.layout.write() = Layout {
            capacity: capacity.unwrap_or_default(),
            longest_transfer: limits.and_then(|body| vital::longest_transfer(&body)),
            is_volume: disk.volume,
        };
        let mut survey =
            Self { disk, identity, state, capacity, characteristics, volume, units: 1 };
        if volume.is_none() {
            survey.ask_as_a_drive(link)?;
        }
        Ok(survey)
    }

    fn ask_as_a_drive(&mut self, link: &mut Link) -> io::Result<()> {
        let is_modern = self.identity.inquiry.is_modern;
        let listed = match is_modern.then(|| link.run(&Command::ReportLuns)).transpose() {
            Err(failure) if failure.is_illegal() || self.state.is_erasing() => None,
            // An erase could reach the units that it failed to list.
            listed => listed.map_err(|failure| failure.of(Command::ReportLuns.name()))?,
        };
        let seen = 1 + link.drive.attachment.other_units.len() as u64;
        self.units = listed.and_then(|data| vital::logical_units(&data)).unwrap_or(0).max(seen);
        if self.state.is_erasing() {
            return Ok(());
        }
        for defaults in [false, true] {
            let data = link.ask(&Command::ModeSense { defaults })?;
            if let Some(mode) = data.and_then(|data| ModeData::decode(&data)) {
                self.learn_from(&mode, defaults);
            }
        }
        self.disk.health = health::read(link);
        Ok(())
    }

    /// No command asks a drive for its full capacity, but some drives give it as their default.
    fn learn_from(&mut self, mode: &ModeData, defaults: bool) {
        let disk = &mut self.disk;
        if self.capacity.is_none() && !defaults && mode.sector_size() > 0 {
            (disk.sector_size, disk.physical_sector_size) =
                (mode.sector_size(), mode.sector_size());
            disk.visible_sectors = mode.sectors().unwrap_or(0);
        } else if mode.sector_size() == disk.sector_size {
            let larger = mode.sectors().filter(|&sectors| sectors > disk.visible_sectors);
            disk.native_sectors = disk.native_sectors.max(larger);
            disk.factory_sectors = disk.native_sectors;
        }
    }

    /// The most sectors that the drive has admitted to.
    pub fn largest(&self) -> u64 {
        self.disk.native_sectors.unwrap_or(0).max(self.disk.visible_sectors)
    }
}

pub(super) fn read_capacity(
    mut ask: impl FnMut(&Command) -> io::Result<Option<Vec<u8>>>,
    long_form_first: bool,
) -> io::Result<Option<Capacity>> {
    type Form = (Command, fn(&[u8]) -> Option<Capacity>);
    let mut forms: [Form; 2] = [
        (Command::ReadCapacity10, Capacity::decode_10),
        (Command::ReadCapacity16, Capacity::decode_16),
    ];
    // Only the longer form tells of protection information.
    if long_form_first {
        forms.reverse();
    }
    for (command, decode) in forms {
        if let Some(capacity) = ask(&command)?.and_then(|data| decode(&data)) {
            return Ok(Some(capacity).filter(|capacity| capacity.sectors > 0));
        }
    }
    Ok(None)
}
