//! One erase of a namespace.

use std::io;

use super::methods::{self, Choice, Firmware};
use super::session::{NvmeSession, unusable};
use super::{firmware, offer, remedies};
use crate::base::{Error, IoFault, Obstacle, Result};
use crate::drive::CommandRecord;
use crate::drive::nvme::Layout;
use crate::drive::opal::Port;
use crate::finding::Doubt;
use crate::sanitize::offer::Reach;
use crate::sanitize::{EraseEnd, Eraser, Offer, Request, Session, Watcher, host};
use crate::verify::read_sector;
use crate::wire::nvme::{
    ALL_NAMESPACES, Command, FormatErase, Namespace, Sanitize, SanitizeAction,
};

pub struct NvmeEraser<'a> {
    session: NvmeSession<'a>,
    choice: Choice,
    /// The metadata of each witness, by LBA, where sectors include metadata.
    planted_metadata: Vec<(u64, Vec<u8>)>,
}

impl<'a> NvmeEraser<'a> {
    pub fn new(mut session: NvmeSession<'a>, request: &Request) -> Result<(Offer, Self)> {
        let choice = methods::choose(&session.found, request)?;
        if session.is_shut && !matches!(choice.firmware, Some(Firmware::Sanitize(_))) {
            return Err(remedies::sanitize_failed());
        }
        session.hidden_fate = offer::hidden_fate(&choice);
        let offer = offer::offer(&session, &choice);
        let mut eraser = Self { session, choice, planted_metadata: Vec::new() };
        eraser.check_formats_agree()?;
        Ok((offer, eraser))
    }

    /// A Format of all namespaces gives each the block format of the one that sends it.
    fn check_formats_agree(&mut self) -> Result<()> {
        let (device, link) = (self.session.device, &mut self.session.link);
        if !matches!(self.choice.firmware, Some(Firmware::Format(_)))
            || !self.session.found.controller.formats_together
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
        let (device, sector_size) = (self.session.device, self.session.found.disk.sector_size);
        let data_bytes =
            Some(device.identified.format.data_bytes).filter(|it| *it < sector_size)?;
        Some(read_sector(device.store(), sector_size, lba)?.split_off(data_bytes as usize))
    }

    fn format(&mut self, erase: FormatErase, watcher: &dyn Watcher) -> EraseEnd {
        let (device, controller) = (self.session.device, &self.session.found.controller);
        let names_all = controller.formats_together && !controller.refuses_format_of_all;
        let namespace = if names_all { ALL_NAMESPACES } else { device.namespace };
        let command = Command::Format { namespace, keep: device.identified.format, erase };
        // It may have to work through all namespaces, and not every drive gives their sum.
        let namespaces = self.choice.siblings.len() as u64 + 1;
        let bytes = controller
            .total_bytes
            .unwrap_or(0)
            .max(device.store().size().saturating_mul(namespaces));
        firmware::format(&mut self.session.link, command, bytes, watcher)
    }

    fn sanitize(&mut self, action: SanitizeAction, watcher: &dyn Watcher) -> EraseEnd {
        let session = &mut self.session;
        let order = Sanitize {
            action,
            // So that a failure cannot make the drive useless for good. But after a restricted
            // Sanitize has failed, the drive takes only another restricted one.
            unrestricted: !session.is_shut
                || session.sanitize_log.is_none_or(|log| log.was_unrestricted()),
            // What a block erase or a new key leaves may be unreadable unless it is deallocated.
            keep_allocated: action == SanitizeAction::Overwrite
                && !session.found.controller.must_deallocate,
        };
        firmware::sanitize(&mut session.link, order, session.device.store().size(), watcher)
    }
}

impl Eraser for NvmeEraser<'_> {
    fn session(&self) -> &dyn Session {
        &self.session
    }

    fn session_mut(&mut self) -> &mut dyn Session {
        &mut self.session
    }

    fn check_identity(&mut self) -> io::Result<()> {
        let (device, planned) = (self.session.device, &self.session.found.layout);
        let (controller, now) = Layout::find(&mut self.session.link, device)?;
        let is_wide = self.choice.firmware.is_some_and(|it| it.is_drive_wide(&controller));
        let has_more = now.attached.iter().any(|namespace| !planned.attached.contains(namespace))
            || self.choice.siblings.iter().any(|node| !now.topology.nodes.contains(node));
        if (is_wide || self.session.reverts) && has_more {
            return Err(IoFault::Shut.error("the drive's namespaces have changed since the plan"));
        }
        Ok(())
    }

    fn opal(&mut self) -> Option<&mut dyn Port> {
        self.session.found.controller.has_security.then_some(&mut self.session.link)
    }

    fn reach_of_revert(&self, request: &Request) -> Result<Reach> {
        let siblings = methods::reverted_siblings(&self.session.found, request)?;
        Ok(Reach {
            disks: siblings.iter().map(|node| (node.medium, node.to_string())).collect(),
            warnings: offer::of_whole_drive(&self.session.found, "revert"),
        })
    }

    fn why_unwritable(&self) -> Option<&'static str> {
        self.session.is_shut.then_some("a failed Sanitize had left the drive refusing writes")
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
            return EraseEnd::Unsent(error);
        }
        match self.choice.firmware {
            Some(Firmware::Sanitize(action)) => self.sanitize(action, watcher),
            Some(Firmware::Format(erase)) => self.format(erase, watcher),
            None => host::overwrite(self.session.device.store(), watcher),
        }
    }

    fn refusal(&self, rejection: &io::Error) -> Error {
        Error::refused(rejection.to_string(), "then erase it again")
    }

    fn erased_by_sibling(&mut self, commands: &[CommandRecord]) {
        commands.iter().for_each(|command| self.session.link.log.add(command.clone()));
    }

    /// The first Sanitize only made the drive writable. The second has witnesses.
    fn wants_second_erase(&mut self) -> bool {
        std::mem::take(&mut self.session.is_shut)
    }

    /// An erase that leaves random data changes every sector, even if it keeps the metadata.
    /// The read-back would not see that.
    fn settle(&mut self, end: &EraseEnd, _: &dyn Watcher) -> Option<Doubt> {
        let is_kept =
            |(lba, before): &&(u64, Vec<u8>)| self.read_metadata(*lba).as_ref() == Some(before);
        let (kept, planted) =
            (self.planted_metadata.iter().filter(is_kept).count(), self.planted_metadata.len());
        // A byte or two of metadata can match by chance, but not in most of them.
        let has_survived = matches!(end, EraseEnd::Done) && kept > planted / 2;
        has_survived.then_some(Doubt::MetadataSurvived { kept, planted })
    }
}
