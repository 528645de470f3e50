//! The kernel's disk for a drive: holding it, and finding it again under any name.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::adapter::{self, Adapter, Route};
use super::libata::{self, Port};
use super::transport::{Absence, Transport};
use crate::base::IoFault;
use crate::drive::{diagnostics, sysfs};
use crate::store::{self, Access, Format, Store, Sysfs};
use crate::sys::sg::{Completion, Data};

/// Short, so that the disk is claimed before udev has anything mounted or assembled on it.
const LOOK_EVERY: Duration = Duration::from_millis(20);
const SCAN_EVERY: Duration = Duration::from_secs(5);

pub struct Kernel {
    /// `None` while the drive is away.
    held: Option<Held>,
    access: Access,
    looks: Looks,
    /// Disks that are not our drive: those that were there beside it, and those found out since.
    strangers: BTreeSet<u64>,
    other_serials: Vec<String>,
    /// Where the drive was last, if libata ran it.
    port: Option<Port>,
    next_scan: Instant,
    /// Held from detaching the disk until it has its name back.
    turn: Option<File>,
}

struct Held {
    /// Holds the locks.
    store: Arc<dyn Store>,
    disk: Sysfs,
    instance: Option<u64>,
}

/// What sysfs shows of a disk without a command being sent to it.
#[derive(PartialEq)]
struct Looks {
    route: Route,
    labels: [Option<Vec<u8>>; 3],
}

impl Looks {
    fn of(disk: &Sysfs) -> Self {
        let labels = ["device/vendor", "device/model", "device/vpd_pg80"].map(|it| disk.bytes(it));
        Self { route: Adapter::of(disk).route, labels }
    }
}

/// Tells a disk from a later one of the same name.
fn instance(disk: &Sysfs) -> Option<u64> {
    fs::metadata(disk.folder()).ok().map(|metadata| metadata.ino())
}

impl Kernel {
    pub fn new(store: Arc<dyn Store>, disk: Sysfs, access: Access) -> io::Result<Self> {
        let others =
            if access == Access::Inspect { Vec::new() } else { sysfs::scsi_disks_beside(&disk)? };
        let mut kernel = Self {
            held: None,
            access,
            looks: Looks::of(&disk),
            strangers: others.iter().filter_map(instance).collect(),
            other_serials: others.iter().map(store::disk_serial).collect(),
            port: None,
            next_scan: Instant::now(),
            turn: None,
        };
        kernel.hold(store, disk);
        Ok(kernel)
    }

    fn hold(&mut self, store: Arc<dyn Store>, disk: Sysfs) {
        let may_reattach = self.looks.route == Route::Libata
            && !matches!(self.access, Access::Inspect | Access::Evidence);
        self.port = may_reattach.then(|| Port::of(&disk)).flatten();
        self.held = Some(Held { store, instance: instance(&disk), disk });
    }

    fn store(&self) -> io::Result<&dyn Store> {
        let held = self.held.as_ref().ok_or_else(|| IoFault::Lost.error("the drive is gone"))?;
        Ok(&*held.store)
    }

    /// Has libata attach the drive anew. `false` if the disk stays as it is.
    fn reattach(&mut self) -> bool {
        let Some(port) = self.port.as_ref().filter(|port| !port.is_shared()) else { return false };
        let turn = libata::take_turn();
        let detached = port.reattach(|| self.held = None).is_ok();
        self.turn = turn.filter(|_| detached);
        self.next_scan = Instant::now() + SCAN_EVERY;
        detached
    }

    /// No other disk is opened or asked, unless it is new and looks exactly as ours did.
    fn may_be_ours(&self, disk: &Sysfs, absence: Absence) -> bool {
        let at_our_port = || self.port.as_ref().is_some_and(|port| port.leads_to(disk));
        disk.number().is_some_and(adapter::is_whole_scsi_disk)
            && instance(disk).is_some_and(|instance| !self.strangers.contains(&instance))
            && (absence == Absence::Unplanned || at_our_port())
            && Looks::of(disk) == self.looks
    }

    fn claim(&mut self, disk: Sysfs) -> Result<(), String> {
        let seen = instance(&disk);
        let store = store::open(disk.node().as_os_str(), Some(Format::Raw), self.access)
            .map_err(|error| error.cause().to_owned())?;
        let opened = store.device().and_then(|device| device.metadata().ok());
        // Until it was open, its name and number could pass to another disk.
        let is_as_seen = instance(&disk) == seen && Looks::of(&disk) == self.looks;
        if !is_as_seen || opened.is_none_or(|opened| Some(opened.rdev()) != disk.number()) {
            return Err(format!("{} does not lead to it", disk.node().display()));
        }
        self.hold(store, disk);
        Ok(())
    }

    fn search(
        &mut self,
        absence: Absence,
        is_too_late: &dyn Fn() -> bool,
    ) -> Result<(), Option<String>> {
        loop {
            let mut hindrance = None;
            let disks = sysfs::disks().inspect_err(|error| hindrance = Some(error.to_string()));
            for disk in disks.unwrap_or_default() {
                if self.may_be_ours(&disk, absence) {
                    match self.claim(disk) {
                        Ok(()) => return Ok(()),
                        Err(cause) => hindrance = Some(cause),
                    }
                }
            }
            if let Some(port) = self.port.as_ref().filter(|_| Instant::now() >= self.next_scan) {
                port.scan_if_empty();
                self.next_scan = Instant::now() + SCAN_EVERY;
            }
            if is_too_late() {
                return Err(hindrance);
            }
            std::thread::sleep(LOOK_EVERY);
        }
    }
}

impl Transport for Kernel {
    fn send(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> io::Result<Completion> {
        let device = self.store()?.device().ok_or(io::ErrorKind::NotConnected)?;
        diagnostics::send_scsi(device, cdb, data, timeout)
    }

    fn disk(&self) -> Option<Arc<dyn Store>> {
        self.held.as_ref().map(|held| held.store.clone())
    }

    fn location(&self) -> Option<String> {
        self.held.as_ref().map(|held| held.store.origin().location.clone())
    }

    fn believed_bytes(&self) -> Option<u64> {
        self.held.as_ref()?.disk.integer("size")?.checked_mul(512)
    }

    fn has_twin(&self, serial: &str) -> bool {
        self.other_serials.iter().any(|other| other == serial)
    }

    fn announce_size(&mut self, may_reset: bool) -> bool {
        if may_reset && self.reattach() {
            return true;
        }
        // Every other driver just asks the drive. Without the right to this, nothing is lost.
        if let Some(held) = &self.held {
            let _ = fs::write(held.disk.folder().join("device/rescan"), "1");
        }
        false
    }

    fn claim_again(
        &mut self,
        absence: Absence,
        is_too_late: &dyn Fn() -> bool,
    ) -> Result<(), Option<String>> {
        if self.access == Access::Inspect {
            return Err(None);
        }
        // libata can give up on a drive and keep its dead disk for good.
        if self.held.is_some() {
            self.reattach();
        }
        self.held = None;
        let found = self.search(absence, is_too_late);
        self.turn = None;
        found
    }

    fn disown(&mut self) {
        self.strangers.extend(self.held.take().and_then(|held| held.instance));
        self.port = None;
    }
}
