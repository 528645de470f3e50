//! The [`Drive`] for a real ATA drive.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::connection::Known;
use super::media::Media;
use crate::base::IoFault;
use crate::drive::CommandRecord;
use crate::drive::ata::{Drive, Traits};
use crate::drive::store::{DriveStore, SectorIo};
use crate::store::blocks::check_writable;
use crate::store::{Access, Contents, Origin, Progress, Store};
use crate::sys::sg::Data;
use crate::wire::ata::{Command, Registers, Transfer};
use crate::wire::locking::Locking;

pub type Device = DriveStore<PassThrough>;

pub struct PassThrough {
    /// One request at a time, each to its end. Pass-through is never queued in any case.
    media: Mutex<Media>,
    known: Arc<Mutex<Known>>,
    traits: Traits,
    writes: bool,
    max_transfer: usize,
    returns_wide_registers: bool,
}

impl Device {
    pub(super) fn new(
        media: Media,
        traits: Traits,
        max_transfer: usize,
        returns_wide_registers: bool,
        access: Access,
    ) -> Self {
        let (known, media) = (media.connection.known.clone(), Mutex::new(media));
        let drive = PassThrough {
            media,
            known,
            traits,
            writes: access.writes(),
            max_transfer,
            returns_wide_registers,
        };
        Self::over(drive, access)
    }

    fn check_request(&self, command: &Command, data: &[u8]) -> io::Result<()> {
        let invalid = |why| Err(io::Error::new(ErrorKind::InvalidInput, why));
        use Command::{SetPassword, TrustedSend, Write};
        if command.erases() || matches!(command, Write { .. } | SetPassword | TrustedSend(_)) {
            check_writable(self.writes)?;
        }
        if data.len() != command.transfer(self.traits.origin.sector_size).bytes() {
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

impl SectorIo for PassThrough {
    const WRITES_IN_FLIGHT: u64 = 1;
    const TAKES_COMMANDS: bool = true;

    fn identity(&self) -> &Origin {
        &self.traits.origin
    }

    fn extent(&self) -> (u32, u64) {
        (self.traits.origin.sector_size, self.known.lock().identify.sectors())
    }

    fn read_sectors(
        &self,
        sectors: &mut [u8],
        lba: u64,
        go_on: &dyn Fn() -> bool,
    ) -> io::Result<()> {
        let mut media = self.media.lock();
        // In a bad area, each read that was waiting its turn could cost a timeout of its own.
        IoFault::unless_stopped(go_on())?;
        media.read(sectors, lba)
    }

    fn write_sectors(&self, sectors: &[u8], lba: u64) -> io::Result<()> {
        self.media.lock().write(sectors, lba)
    }

    fn flush_writes(&self) -> io::Result<()> {
        self.media.lock().flush()
    }

    fn empty_cache(&self) -> io::Result<()> {
        match self.flush_writes() {
            // A drive that takes no writes has none to flush.
            Err(error) if IoFault::of(&error) == IoFault::Shut => Ok(()),
            other => other,
        }
    }

    fn paths(&self) -> Vec<Arc<dyn Store>> {
        Vec::from_iter(self.media.lock().connection.transport().disk())
    }

    fn block_layer(&self) -> Option<&dyn Store> {
        None
    }

    fn update_kernel(&self) -> io::Result<()> {
        self.media.lock().connection.announce_unlocking();
        Ok(())
    }

    fn check_same_drive(&self) -> io::Result<()> {
        let before = self.extent();
        self.media.lock().connection.recover()?;
        if self.extent() == before {
            return Ok(());
        }
        Err(IoFault::Lost.error("its capacity has changed"))
    }

    fn stop(&self) {
        self.known.lock().stop_asked = Some(Instant::now());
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
        let mut data = match command.transfer(self.traits.origin.sector_size) {
            Transfer::None => Data::None,
            Transfer::ToDrive(_) => Data::Out(data),
            Transfer::FromDrive(_) => Data::In(data),
        };
        self.media.lock().execute(command, &mut data, timeout)
    }

    fn location(&self) -> String {
        self.known.lock().location.clone()
    }

    fn announce_size(&self) {
        self.media.lock().connection.correct_kernel();
    }

    fn take_repairs(&self) -> Vec<CommandRecord> {
        std::mem::take(&mut self.known.lock().repairs)
    }

    fn locking(&self) -> Option<Locking> {
        self.media.lock().connection.locking()
    }

    fn returns_wide_registers(&self) -> bool {
        self.returns_wide_registers
    }

    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        self.store().overwrite(range, contents, progress)
    }

    fn store(&self) -> &dyn Store {
        self
    }
}

impl Drop for PassThrough {
    fn drop(&mut self) {
        let connection = &mut self.media.get_mut().connection;
        connection.announce_unlocking();
        // Whoever else read the device meanwhile left pages that our writes went past.
        if self.writes
            && let Some(disk) = connection.transport().disk()
            && let Err(error) = disk.drop_page_caches()
        {
            tracing::warn!("cannot drop the cache of {}: {error}", self.traits.origin.location);
        }
    }
}
