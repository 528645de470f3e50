//! One run's use of a namespace.

use std::io;

use super::{hidden, remedies};
use crate::base::{Error, Result};
use crate::drive::nvme::{Device, Layout, Link, Survey};
use crate::drive::{CommandRecord, Disk};
use crate::finding::{DriveLimit, Limit, SpaceFate};
use crate::sanitize::{Closing, Scope, Session};
use crate::verify::Geometry;
use crate::wire::locking::Locking;
use crate::wire::nvme::{Command, SanitizeLog, SanitizeState, Status};
use crate::wire::opal;

/// DULBE, the bit of the Error Recovery feature that makes reads of deallocated blocks fail.
const FAIL_DEALLOCATED_READS: u32 = 1 << 16;

pub struct NvmeSession<'a> {
    pub device: &'a Device,
    pub link: Link<'a>,
    pub found: Survey,
    pub sanitize_log: Option<SanitizeLog>,
    pub locking: Locking,
    /// A PSID revert is to come, so Opal's locks are no obstacle.
    pub reverts: bool,
    /// A Sanitize has failed, and the drive refuses reads and writes until one works.
    pub is_shut: bool,
    pub hidden_fate: SpaceFate,
    /// The Error Recovery feature as it was, if this run changed it.
    error_recovery: Option<u32>,
}

impl<'a> NvmeSession<'a> {
    /// Refuses a drive that is busy or locked. It changes nothing.
    pub fn new(device: &'a Device, reverts: bool) -> Result<Self> {
        let mut link = Link::new(&*device.transport);
        let found = Survey::take(&mut link, device).map_err(|error| unusable(device, &error))?;
        let mut session = Self {
            device,
            link,
            found,
            sanitize_log: None,
            locking: Locking::default(),
            reverts,
            is_shut: false,
            hidden_fate: SpaceFate::NotRead,
            error_recovery: None,
        };
        let obstacle = session.find_obstacle().map_err(|error| unusable(device, &error))?;
        obstacle.map_or(Ok(session), Err)
    }

    fn find_obstacle(&mut self) -> io::Result<Option<Error>> {
        if self.found.controller.has_sanitize_log() {
            self.sanitize_log = self.link.ask(Command::SanitizeLog, SanitizeLog::decode)?;
        }
        if let Some(SanitizeState::Running(parts)) = self.sanitize_log.map(|log| log.state) {
            return Ok(Some(remedies::sanitizing(Some(parts))));
        }
        self.locking = self.ask_locking()?;
        // The zeros that stand in for the data would pass for erased blocks.
        if self.locking.shadowed && !self.reverts {
            return Ok(Some(remedies::locked()));
        }
        for lba in [0, self.device.identified.blocks - 1] {
            match self.device.probe(lba)? {
                Status::ACCESS_DENIED if !self.reverts => return Ok(Some(remedies::locked())),
                Status::SANITIZING => return Ok(Some(remedies::sanitizing(None))),
                Status::FORMATTING => return Ok(Some(remedies::formatting())),
                // The log goes on saying "failed" after the drive has left that state.
                Status::SANITIZE_FAILED => self.is_shut = true,
                _ => {}
            }
        }
        Ok(None)
    }

    fn ask_locking(&mut self) -> io::Result<Locking> {
        if !self.found.controller.has_security {
            return Ok(Locking::default());
        }
        let locking = self.link.ask(Command::SecurityReceive(opal::DISCOVERY), Locking::decode)?;
        Ok(locking.unwrap_or_default())
    }

    /// Has the drive answer reads of deallocated blocks, as it does by default.
    fn allow_deallocated_reads(&mut self) -> io::Result<()> {
        let namespace = self.device.namespace;
        let now = self.link.send(Command::GetErrorRecovery(namespace))?;
        if now.status.succeeded() && now.result & FAIL_DEALLOCATED_READS != 0 {
            let value = now.result & !FAIL_DEALLOCATED_READS;
            // If the drive refuses, the read-back reports those blocks as unreadable.
            if self.link.send(Command::SetErrorRecovery { namespace, value })?.status.succeeded() {
                self.error_recovery = Some(now.result);
            }
        }
        Ok(())
    }

    fn restore_error_recovery(&mut self) -> Option<Limit> {
        let (namespace, value) = (self.device.namespace, self.error_recovery.take()?);
        let failure = self.link.require(Command::SetErrorRecovery { namespace, value }).err();
        Some(DriveLimit::DulbeTurnedOff(failure.map(|error| error.to_string())).into())
    }
}

pub fn unusable(device: &Device, error: &io::Error) -> Error {
    Error::refused(
        format!("cannot use {}: {error}", device.node.origin().location),
        "check that the drive is still attached, then open it anew",
    )
}

impl Session for NvmeSession<'_> {
    fn found(&self) -> &Disk {
        &self.found.disk
    }

    fn limits(&self) -> Vec<Limit> {
        let mut limits = hidden::limits(&self.found, self.hidden_fate);
        if self.hidden_fate == SpaceFate::NotRead {
            limits.push(DriveLimit::DeallocatedBlocks);
        }
        limits.extend(self.found.disk.volume.then_some(DriveLimit::BehindVolume("a virtual disk")));
        let format = self.device.identified.format;
        let (data, metadata) = (format.data_bytes, self.found.disk.sector_size - format.data_bytes);
        if metadata > 0 {
            limits.push(DriveLimit::SectorsHoldMetadata { data, metadata });
        }
        if format.protection_type != 0 {
            limits.push(DriveLimit::ProtectionUnchecked);
        }
        limits.into_iter().map(Limit::from).collect()
    }

    fn unlock(&mut self) -> Result<()> {
        Ok(())
    }

    fn open(&mut self) -> io::Result<Scope> {
        // This fails if an erase has changed the block format, or the size.
        Layout::find(&mut self.link, self.device)?;
        if self.device.identified.can_fail_deallocated_reads && !self.device.is_evidence() {
            self.allow_deallocated_reads()?;
        }
        let (sector_size, bytes) = (self.found.disk.sector_size, self.device.store().size());
        let unopened = hidden::doubt(&self.found, self.hidden_fate).into_iter().collect();
        Ok(Scope { unopened, ..Scope::whole(Geometry { sector_size, bytes }) })
    }

    fn has_changed(&self) -> bool {
        false
    }

    fn commands(&self) -> Vec<CommandRecord> {
        self.link.log.records().to_vec()
    }

    fn close(&mut self) -> Closing {
        let limits = self.restore_error_recovery().into_iter().collect();
        let after = Survey::take(&mut self.link, self.device);
        let is_shadowed = self.ask_locking().ok().map(|locking| locking.shadowed);
        Closing::of_drive(after.ok().map(|survey| survey.disk), limits, is_shadowed)
    }
}
