//! The [`Drive`] for a real ATA drive.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::translator::Translator;
use crate::drive::ata::{COMMAND_TIMEOUT, Drive, Traits};
use crate::store::{Access, Blocks, OverwriteLog, Progress};
use crate::sys::sg::Data;
use crate::wire::ata::{Command, Identify, Registers, Sanitize, SanitizeStatus, Transfer};

pub struct Device {
    pub(super) translator: Translator,
    traits: Traits,
    /// The latest that the drive has said of itself.
    pub(super) identify: RwLock<Identify>,
    pub(super) max_transfer: usize,
    access: Access,
    pub(super) overwrite_log: OverwriteLog,
    /// Another drive has answered at this address, as it can in a dock.
    replaced: AtomicBool,
    /// Cleared for good if the adapter turns DMA down.
    pub(super) dma: AtomicBool,
    /// Held while writing, because part of a sector is written by reading it first.
    pub(super) writing: Mutex<()>,
    pub(super) flush_failed: AtomicBool,
}

impl Device {
    pub(super) fn new(
        translator: Translator,
        traits: Traits,
        identify: Identify,
        max_transfer: usize,
        access: Access,
    ) -> Self {
        Self {
            translator,
            traits,
            dma: AtomicBool::new(identify.word(49) & 1 << 8 != 0),
            identify: RwLock::new(identify),
            max_transfer,
            access,
            overwrite_log: OverwriteLog::default(),
            replaced: AtomicBool::new(false),
            writing: Mutex::new(()),
            flush_failed: AtomicBool::new(false),
        }
    }

    /// SG_IO itself ignores the mode in which the device was opened.
    pub(super) fn check_writable(&self) -> io::Result<()> {
        if self.access.writes() {
            return Ok(());
        }
        Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, "the drive is open for reading only"))
    }

    /// The error for a media command that the drive failed. That command has already parted any
    /// pair, so asking the drive why does no harm.
    pub(super) fn media_error(&self, command: &Command, registers: Registers) -> io::Error {
        let denied = |why| io::Error::new(ErrorKind::PermissionDenied, why);
        if registers.error != Registers::UNCORRECTABLE.error && self.refresh().is_ok() {
            if self.identify.read().security().locked {
                return denied("the drive is locked");
            }
            if self.is_sanitizing() {
                return denied("the drive has not completed its SANITIZE");
            }
        }
        io::Error::other(format!("the drive failed {} ({registers})", command.name()))
    }

    /// Whether a SANITIZE is running or has failed. Either way the drive serves no data.
    fn is_sanitizing(&self) -> bool {
        let status = Sanitize::Status { clear_failure: false };
        if !self.identify.read().has_sanitize(status) {
            return false;
        }
        match self.translator.run(&Command::Sanitize(status), Data::None, COMMAND_TIMEOUT) {
            Ok(answer) if answer.succeeded() => SanitizeStatus::decode(&answer).running.is_some(),
            Ok(answer) => SanitizeStatus::reports_failure(&answer),
            Err(_) => false,
        }
    }

    fn refresh(&self) -> io::Result<()> {
        self.remember(self.translator.identify()?);
        Ok(())
    }

    fn remember(&self, identify: Identify) {
        let origin = &self.traits.origin;
        if identify.serial() == origin.serial
            && identify.model() == origin.model
            && identify.sector_size() == origin.sector_size
        {
            *self.identify.write() = identify;
        } else {
            self.replaced.store(true, Relaxed);
        }
    }

    /// Nobody asked us to touch the newcomer, so it gets nothing but IDENTIFY.
    pub(super) fn check_same_drive(&self) -> io::Result<()> {
        if self.replaced.load(Relaxed) {
            return Err(io::Error::new(
                ErrorKind::NotConnected,
                "another drive has taken its place",
            ));
        }
        Ok(())
    }

    fn check_request(&self, command: &Command, data: &[u8]) -> io::Result<()> {
        let invalid = |why| Err(io::Error::new(ErrorKind::InvalidInput, why));
        if *command != Command::Identify {
            self.check_same_drive()?;
        }
        if command.erases() || matches!(command, Command::Write { .. } | Command::SetPassword) {
            self.check_writable()?;
        }
        if data.len() != command.transfer(self.translator.sector_size).bytes() {
            invalid(format!("{} bytes are the wrong length for {}", data.len(), command.name()))
        } else if data.len() > self.max_transfer {
            invalid(format!("the adapter moves at most {} bytes at once", self.max_transfer))
        } else if *command == Command::FormatUnit && !self.traits.format_unit {
            invalid("this model is not known to have FORMAT UNIT".into())
        } else {
            Ok(())
        }
    }
}

impl Drive for Device {
    fn traits(&self) -> &Traits {
        &self.traits
    }

    fn execute(
        &self,
        command: &Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> io::Result<Registers> {
        self.check_request(command, data)?;
        let answer = match command.transfer(self.translator.sector_size) {
            Transfer::None => self.translator.run(command, Data::None, timeout),
            Transfer::ToDrive(_) => self.translator.run(command, Data::Out(data), timeout),
            Transfer::FromDrive(_) => self.translator.read(command, data, timeout),
        };
        match command {
            Command::Identify if answer.as_ref().is_ok_and(Registers::succeeded) => {
                if let Some(Ok(identify)) = data.first_chunk().map(Identify::decode) {
                    self.remember(identify);
                }
            }
            // None of these opens a pair, so IDENTIFY may follow. Without an answer the command
            // may have run all the same.
            Command::SetMax { .. }
            | Command::AmacSet { .. }
            | Command::DcoSet
            | Command::DcoRestore => self.refresh()?,
            _ => {}
        }
        answer
    }

    fn overwrite(&self, range: Range<u64>, progress: Progress<'_>) -> io::Result<()> {
        self.write_zeros(range, progress)?;
        self.flush()
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        &self.overwrite_log
    }

    fn reread_partitions(&self) -> io::Result<()> {
        self.translator.transport.reread_partitions()
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.translator.transport.drop_page_cache()?;
        match self.flush() {
            // A drive that takes no writes has none to flush.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
            other => other,
        }
    }
}

impl Drop for Device {
    /// Whoever else read the device meanwhile left pages that our writes went past.
    fn drop(&mut self) {
        if self.access.writes()
            && let Err(error) = self.translator.transport.drop_page_cache()
        {
            tracing::warn!("cannot drop the cache of {}: {error}", self.traits.origin.location);
        }
    }
}
