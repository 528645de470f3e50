//! An eMMC as one disk: its user area, then its boot and general-purpose areas.
//!
//! Linux shows each area as a disk of its own. Like a drive's hidden area, the further ones are out
//! of reach until a run opens them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fs, io};

use super::store::{DriveStore, SectorIo};
use crate::base::{Error, Result};
use crate::store::device::claim::{cannot_tell, shown};
use crate::store::device::inquiry;
use crate::store::{self, Access, Origin, Region, Store, Sysfs};

/// The unit of `raw_rpmb_size_mult`.
const RPMB_UNIT: u64 = 128 << 10;

pub type Device = DriveStore<Card>;

pub struct Card {
    origin: Origin,
    pub user_area: Arc<dyn Store>,
    /// Those that can be written, in the order in which they follow the user area.
    pub areas: Vec<Area>,
    /// Those that the card itself protects.
    pub locked: Vec<Area>,
    pub firmware: String,
    pub rpmb_bytes: u64,
    is_open: AtomicBool,
}

pub struct Area {
    pub store: Arc<dyn Store>,
    disk: Sysfs,
    pub lock: Option<Lock>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Lock {
    UntilPowerOff,
    ForGood,
}

/// The eMMC that `disk` is a further area of.
pub fn card_of(disk: &Sysfs) -> Option<Sysfs> {
    let card = Sysfs::at(disk.folder().parent()?.into());
    (disk.name().starts_with("mmcblk") && !disk.is_partition() && is_emmc(&card)).then_some(card)
}

fn is_emmc(disk: &Sysfs) -> bool {
    disk.name().starts_with("mmcblk") && disk.text("device/type").is_some_and(|it| it == "MMC")
}

/// Its boot areas, then its general-purpose areas. Before Linux 4.15 the RPMB was a disk too.
pub fn areas_of(card: &Sysfs) -> Vec<Sysfs> {
    let mut areas = if is_emmc(card) { Sysfs::disks() } else { Vec::new() };
    areas.retain(|it| card_of(it).as_ref() == Some(card) && !it.name().ends_with("rpmb"));
    areas.sort_by_key(Sysfs::name);
    areas
}

/// `None` unless `node` is the user area of an eMMC. It claims all the areas.
pub fn open(node: &Arc<dyn Store>, access: Access) -> Result<Option<Device>> {
    let Some(disk) = node.device().and(node.origin().sysfs()) else { return Ok(None) };
    let look = || {
        let areas = is_emmc(&disk).then(|| areas_of(&disk))?;
        let rpmb = disk.text("device/raw_rpmb_size_mult").unwrap_or_default();
        let rpmb = u64::from_str_radix(rpmb.trim_start_matches("0x"), 16).unwrap_or(0);
        Some((Vec::from_iter(areas.into_iter().map(|it| (lock_of(&it), it))), rpmb))
    };
    let unknown = |error| cannot_tell(&format!("what {} holds", node.origin().location), &error);
    let Some((found, rpmb)) = inquiry::checked(look).map_err(unknown)? else { return Ok(None) };
    let (mut origin, mut areas) = (node.origin().clone(), Vec::new());
    for (lock, disk) in found {
        let area = Area::claim(disk, lock, access, origin.sector_size)?;
        let regions = area.store.origin().footprint.0.iter().filter(|_| lock.is_none());
        let as_part =
            |it: &Region| Region { at: None, sole: false, is_data_file: true, ..it.clone() };
        origin.footprint.0.extend(regions.map(as_part));
        areas.push(area);
    }
    let (locked, areas) = areas.into_iter().partition(|area| area.lock.is_some());
    let card = Card {
        origin,
        user_area: node.clone(),
        areas,
        locked,
        firmware: disk.text("device/fwrev").unwrap_or_default(),
        rpmb_bytes: rpmb.saturating_mul(RPMB_UNIT),
        is_open: false.into(),
    };
    Ok(Some(DriveStore::over(card, access)))
}

/// Documentation/driver-api/mmc/mmc-dev-parts.rst in Linux.
fn lock_of(area: &Sysfs) -> Option<Lock> {
    match area.integer("ro_lock_until_next_power_on")? {
        0 => None,
        1 => Some(Lock::UntilPowerOff),
        _ => Some(Lock::ForGood),
    }
}

impl Area {
    fn claim(disk: Sysfs, lock: Option<Lock>, access: Access, sector_size: u32) -> Result<Self> {
        let access = if lock.is_some() && access.writes() { Access::Read } else { access };
        let store = store::open_protected(&disk.node(), access)?;
        if store.origin().sysfs().as_ref() != Some(&disk)
            || store.origin().sector_size != sector_size
        {
            let cause =
                format!("{} is not the area of the eMMC that it names", shown(&disk.node()));
            return Err(Error::refused(cause, "mount devtmpfs on /dev"));
        }
        Ok(Self { store, disk, lock })
    }

    pub fn name(&self) -> String {
        shown(&self.disk.node())
    }

    pub fn is_boot(&self) -> bool {
        self.disk.name().contains("boot")
    }

    /// Whether the kernel guards it against writes, as it does each boot area at first.
    pub fn is_guarded(&self) -> bool {
        self.disk.flag("ro") != Some(false)
    }

    pub fn set_guard(&self, is_guarded: bool) -> io::Result<()> {
        fs::write(self.disk.folder().join("force_ro"), if is_guarded { "1" } else { "0" })?;
        match self.is_guarded() == is_guarded {
            true => Ok(()),
            false => Err(io::Error::other("the kernel keeps it as it is")),
        }
    }
}

impl Card {
    /// Whether sectors beyond the user area can be reached.
    pub fn set_open(&self, is_open: bool) {
        self.is_open.store(is_open, SeqCst);
    }

    fn parts(&self) -> impl Iterator<Item = &Arc<dyn Store>> {
        [&self.user_area].into_iter().chain(self.areas.iter().map(|area| &area.store))
    }

    /// The first sector of each further area, and last the end of all.
    pub fn boundaries(&self) -> Vec<u64> {
        let ends = self.parts().scan(0, |end, part| {
            *end += part.size() / u64::from(self.origin.sector_size);
            Some(*end)
        });
        ends.collect()
    }

    /// Cuts `length` bytes from `lba` on at the ends of the areas. Each piece has its area, its
    /// offset there, and its place in the transfer.
    fn pieces(
        &self,
        lba: u64,
        length: usize,
    ) -> impl Iterator<Item = (&dyn Store, u64, std::ops::Range<usize>)> {
        let (mut skip, mut done) = (lba * u64::from(self.origin.sector_size), 0);
        self.parts().filter_map(move |part| {
            let offset = skip.min(part.size());
            let place = done..done + (part.size() - offset).min((length - done) as u64) as usize;
            (skip, done) = (skip - offset, place.end);
            (!place.is_empty()).then_some((&**part, offset, place))
        })
    }
}

impl SectorIo for Card {
    /// A card takes one request at a time.
    const WRITES_IN_FLIGHT: u64 = 2;
    const TAKES_COMMANDS: bool = true;

    fn identity(&self) -> &Origin {
        &self.origin
    }

    fn extent(&self) -> (u32, u64) {
        let parts = if self.is_open.load(SeqCst) { usize::MAX } else { 1 };
        let bytes: u64 = self.parts().take(parts).map(|part| part.size()).sum();
        (self.origin.sector_size, bytes / u64::from(self.origin.sector_size))
    }

    fn read_sectors(&self, sectors: &mut [u8], lba: u64, _: &dyn Fn() -> bool) -> io::Result<()> {
        self.pieces(lba, sectors.len())
            .try_for_each(|(part, offset, place)| part.read_back(&mut sectors[place], offset))
    }

    fn write_sectors(&self, sectors: &[u8], lba: u64) -> io::Result<()> {
        self.pieces(lba, sectors.len())
            .try_for_each(|(part, offset, place)| part.write_at(&sectors[place], offset))
    }

    /// Some kernels fail a flush of an area that is read-only.
    fn flush_writes(&self) -> io::Result<()> {
        let mut writable = self.areas.iter().filter(|area| !area.is_guarded());
        self.user_area.flush().and(writable.try_for_each(|area| area.store.flush()))
    }

    fn empty_cache(&self) -> io::Result<()> {
        self.flush_writes()
    }

    fn paths(&self) -> Vec<Arc<dyn Store>> {
        self.parts().cloned().collect()
    }

    fn block_layer(&self) -> Option<&dyn Store> {
        None
    }

    fn update_kernel(&self) -> io::Result<()> {
        Ok(())
    }

    fn check_same_drive(&self) -> io::Result<()> {
        self.parts().try_for_each(|part| part.check_unchanged())
    }

    fn stop(&self) {}
}
