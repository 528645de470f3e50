//! One erase of a namespace.

use std::io;

use super::methods::{self, Choice, Firmware};
use super::visit::{NvmeVisit, unusable};
use super::{firmware, offer, remedies};
use crate::base::{Error, IoFault, Obstacle, Result};
use crate::drive::nvme::Layout;
use crate::drive::{CommandRecord, Disk};
use crate::sanitize::{Attempt, Closing, EraseEnd, Offer, Request, Scope, Undo, Visit, Watcher};
use crate::store::{Contents, Overwritten};
use crate::verify::read_sector;
use crate::wire::nvme::{
    ALL_NAMESPACES, Command, FormatErase, Namespace, Sanitize, SanitizeAction,
};

pub struct NvmeAttempt<'a> {
    visit: NvmeVisit<'a>,
    choice: Choice,
    offer: Offer,
    /// The metadata of each witness, by LBA, where sectors include metadata.
    planted_metadata: Vec<(u64, Vec<u8>)>,
}

impl<'a> NvmeAttempt<'a> {
    pub fn new(mut visit: NvmeVisit<'a>, request: &Request) -> Result<Self> {
        let choice = methods::choose(&visit.found, request)?;
        if visit.is_shut && !matches!(choice.firmware, Some(Firmware::Sanitize(_))) {
            return Err(remedies::sanitize_failed());
        }
        visit.coverage = offer::coverage(&choice);
        let offer = offer::offer(&visit, &choice);
        let mut attempt = Self { visit, choice, offer, planted_metadata: Vec::new() };
        attempt.check_formats_agree()?;
        Ok(attempt)
    }

    /// A Format of all namespaces gives each the block format of the one that sends it.
    fn check_formats_agree(&mut self) -> Result<()> {
        let (device, link) = (self.visit.device, &mut self.visit.link);
        if !matches!(self.choice.firmware, Some(Firmware::Format(_)))
            || !self.visit.found.controller.formats_together
        {
            return Ok(());
        }
        for node in &self.choice.siblings {
            let sibling = link.ask(Command::IdentifyNamespace(node.namespace), Namespace::decode);
            let sibling = sibling.map_err(|error| unusable(device, &error))?;
            if sibling.is_some_and(|sibling| sibling.format != device.identified.format) {
                let cause = format!("a Format would change the block format of {node}");
                let refusal = Error::refused(cause, remedies::OVERWRITE_INSTEAD);
                return Err(refusal.because(Obstacle::Unsupported));
            }
        }
        Ok(())
    }

    /// `None` if the sector has no metadata, or cannot be read.
    fn read_metadata(&self, lba: u64) -> Option<Vec<u8>> {
        let (device, sector_size) = (self.visit.device, self.visit.found.disk.sector_size);
        let data_bytes =
            Some(device.identified.format.data_bytes).filter(|it| *it < sector_size)?;
        Some(read_sector(device.store(), sector_size, lba)?.split_off(data_bytes as usize))
    }

    fn format(&mut self, erase: FormatErase, watcher: &dyn Watcher) -> EraseEnd {
        let (device, controller) = (self.visit.device, &self.visit.found.controller);
        let names_all = controller.formats_together && !controller.refuses_format_of_all;
        let namespace = if names_all { ALL_NAMESPACES } else { device.namespace };
        let command = Command::Format { namespace, keep: device.identified.format, erase };
        // It may have to work through all namespaces, and not every drive gives their sum.
        let namespaces = self.choice.siblings.len() as u64 + 1;
        let bytes =
            controller.total_bytes.unwrap_or(0).max(self.offer.bytes.saturating_mul(namespaces));
        firmware::format(&mut self.visit.link, command, bytes, watcher)
    }

    fn sanitize(&mut self, action: SanitizeAction, watcher: &dyn Watcher) -> EraseEnd {
        let visit = &mut self.visit;
        let order = Sanitize {
            action,
            // So that a failure cannot make the drive useless for good. But after a restricted
            // Sanitize has failed, the drive takes only another restricted one.
            unrestricted: !visit.is_shut
                || visit.sanitize_log.is_none_or(|log| log.was_unrestricted()),
            // What a block erase or a new key leaves may be unreadable unless it is deallocated.
            keep_allocated: action == SanitizeAction::Overwrite
                && !visit.found.controller.must_deallocate,
        };
        firmware::sanitize(&mut visit.link, order, self.offer.bytes, watcher)
    }
}

impl Visit for NvmeAttempt<'_> {
    fn found(&self) -> &Disk {
        self.visit.found()
    }

    fn limits(&self) -> Vec<String> {
        self.visit.limits()
    }

    fn open(&mut self) -> io::Result<Scope> {
        self.visit.open()
    }

    fn commands(&self) -> Vec<CommandRecord> {
        self.visit.commands()
    }

    fn close(&mut self) -> Closing {
        self.visit.close()
    }
}

impl Attempt for NvmeAttempt<'_> {
    fn offer(&self) -> &Offer {
        &self.offer
    }

    fn check_identity(&mut self) -> io::Result<()> {
        let (device, planned) = (self.visit.device, &self.visit.found.layout);
        device.node.check_unchanged()?;
        let (controller, now) = Layout::find(&mut self.visit.link, device)?;
        let is_wide = self.choice.firmware.is_some_and(|it| it.is_drive_wide(&controller));
        let has_more = now.attached.iter().any(|namespace| !planned.attached.contains(namespace))
            || self.choice.siblings.iter().any(|node| !now.topology.nodes.contains(node));
        if is_wide && has_more {
            return Err(IoFault::Shut.error("the drive's namespaces have changed since the plan"));
        }
        Ok(())
    }

    fn authenticate(&mut self, _: &Undo) -> Result<()> {
        self.visit.device.store().overwrite_log().clear();
        Ok(())
    }

    fn why_unwritable(&self) -> Option<&'static str> {
        self.visit.is_shut.then_some("a failed Sanitize had left the drive refusing writes")
    }

    fn planted(&mut self, lbas: &[u64]) {
        let read = |&lba: &u64| Some((lba, self.read_metadata(lba)?));
        self.planted_metadata = lbas.iter().filter_map(read).collect();
    }

    fn erase(&mut self, watcher: &dyn Watcher) -> EraseEnd {
        // Hours can have passed in waiting for the siblings.
        if !self.choice.siblings.is_empty()
            && let Err(error) = self.check_identity()
        {
            return EraseEnd::Rejected(error);
        }
        match self.choice.firmware {
            Some(Firmware::Sanitize(action)) => self.sanitize(action, watcher),
            Some(Firmware::Format(erase)) => self.format(erase, watcher),
            None => {
                let progress = |done, total| watcher.progress(done, total);
                let sectors = self.visit.device.store();
                let written = sectors.overwrite(0..sectors.size(), Contents::Zeros, &progress);
                written.map_or_else(EraseEnd::Broken, |()| EraseEnd::Done)
            }
        }
    }

    fn refusal(&self, rejection: &io::Error) -> Error {
        Error::refused(rejection.to_string(), "then erase it again")
    }

    fn erased_by_sibling(&mut self, commands: &[CommandRecord], _: &EraseEnd) {
        commands.iter().for_each(|command| self.visit.link.log.add(command.clone()));
    }

    /// The first Sanitize only made the drive writable. The second has witnesses.
    fn wants_second_erase(&mut self) -> bool {
        std::mem::take(&mut self.visit.is_shut)
    }

    /// An erase that leaves random data changes every sector, even if it keeps the metadata.
    /// The read-back would not see that.
    fn settle(&mut self, end: &EraseEnd, _: &dyn Watcher) -> Vec<String> {
        let is_kept =
            |(lba, before): &&(u64, Vec<u8>)| self.read_metadata(*lba).as_ref() == Some(before);
        let (kept, planted) =
            (self.planted_metadata.iter().filter(is_kept).count(), self.planted_metadata.len());
        // A byte or two of metadata can match by chance, but not in most of them.
        if matches!(end, EraseEnd::Done) && kept > planted / 2 {
            return vec![format!(
                "The metadata of {kept} of {planted} witnesses survived the erase."
            )];
        }
        Vec::new()
    }

    fn overwritten(&self) -> Option<Overwritten> {
        self.choice.firmware.is_none().then(|| self.visit.device.store().overwrite_log().read())
    }
}
