//! The link between host and drive, on which transfers and commands go wrong.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::scenario::{Flakiness, Mishap, Scenario};
use crate::drive::CommandRecord;
use crate::drive::ata::{Drive, Traits};
use crate::job::{Event, Observer};
use crate::store::{Blocks, Contents, Memory, Progress, Store, Zeroing};
use crate::wire::ata::{Command, Registers};
use crate::wire::locking::Locking;

/// Unwinds the run without its clean-up, as a kill would.
pub struct Crash;

/// Runs after each command. It may change the answer or the data, or meddle with the drive.
pub type Tamper = Box<dyn Fn(&dyn Drive, &Command, &mut [u8], &mut Registers) + Send + Sync>;

pub struct Unreliable {
    drive: Arc<dyn Drive>,
    medium: Arc<Memory>,
    pub traits: Traits,
    pub tamper: Tamper,
    /// A command that the drive always turns down.
    pub aborts: Option<Command>,
    /// Every command that reached the drive, with its timeout, and `None` where caches were dropped.
    pub seen: Mutex<Vec<Option<(Command, Duration)>>>,
    sector_size: usize,
    flakiness: Flakiness,
    mishap: Option<(Mishap, u64)>,
    rng: Mutex<Rng>,
    moments: AtomicU64,
    cancelled: AtomicBool,
}

impl Unreliable {
    pub fn new(drive: Arc<dyn Drive>, medium: Arc<Memory>, scenario: &Scenario) -> Self {
        Self {
            traits: drive.traits().clone(),
            drive,
            medium,
            tamper: Box::new(|_, _, _, _| {}),
            aborts: None,
            seen: Mutex::default(),
            sector_size: scenario.settings.sector_size.unwrap_or(512) as usize,
            flakiness: scenario.flakiness,
            mishap: scenario.mishap,
            rng: Mutex::new(Rng::with_seed(!scenario.seed)),
            moments: 0.into(),
            cancelled: false.into(),
        }
    }

    /// Counts a moment, and lets the mishap happen if it is due.
    fn moment(&self) -> Option<Mishap> {
        let now = self.moments.fetch_add(1, SeqCst);
        let (mishap, _) = self.mishap.filter(|(_, due)| *due == now)?;
        match mishap {
            Mishap::Crash => std::panic::resume_unwind(Box::new(Crash)),
            Mishap::Reset => self.drive.power_cycle().unwrap(),
            Mishap::Cancel => self.cancelled.store(true, SeqCst),
            Mishap::Silence | Mishap::Dropped => {}
        }
        Some(mishap)
    }

    fn happens(&self, in_a_thousand: u32) -> bool {
        self.rng.lock().u32(..1000) < in_a_thousand
    }

    /// The start of a random one of the sectors in `bytes`.
    fn some_sector(&self, bytes: u64) -> u64 {
        self.rng.lock().u64(..(bytes / self.sector_size as u64).max(1)) * self.sector_size as u64
    }
}

impl Blocks for Unreliable {
    fn size(&self) -> u64 {
        self.drive.size()
    }

    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<()> {
        panic!("a cached read is no evidence")
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if self.happens(self.flakiness.failed_reads) {
            buffer.fill(0);
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        let length = buffer.len() as u64;
        let transferred = if self.happens(self.flakiness.short_reads) {
            self.some_sector(length)
        } else {
            length
        };
        self.drive.read_back(&mut buffer[..transferred as usize], offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        if self.happens(self.flakiness.dropped_writes) {
            return Ok(());
        }
        let misdirected = self.happens(self.flakiness.misdirected_writes);
        self.drive.write_at(data, if misdirected { self.some_sector(self.size()) } else { offset })
    }

    fn write_zeroes(&self, _: Range<u64>, _: Zeroing) -> io::Result<()> {
        panic!("zeroing a range need not destroy what it held")
    }

    fn flush(&self) -> io::Result<()> {
        self.moment();
        self.drive.flush()
    }
}

impl Drive for Unreliable {
    fn traits(&self) -> &Traits {
        &self.traits
    }

    fn execute(
        &self,
        command: &Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> io::Result<Registers> {
        let mishap = self.moment();
        if mishap == Some(Mishap::Dropped) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        if self.aborts == Some(*command) {
            return Ok(Registers::ABORTED);
        }
        if self.medium.caches_dropped.swap(false, SeqCst) {
            self.seen.lock().push(None);
        }
        self.seen.lock().push(Some((*command, timeout)));
        let mut registers = self.drive.execute(command, data, timeout)?;
        (self.tamper)(&*self.drive, command, data, &mut registers);
        if mishap == Some(Mishap::Silence) {
            Err(io::ErrorKind::TimedOut.into())
        } else {
            Ok(registers)
        }
    }

    fn location(&self) -> String {
        self.drive.location()
    }

    fn take_repairs(&self) -> Vec<CommandRecord> {
        self.drive.take_repairs()
    }

    fn returns_wide_registers(&self) -> bool {
        self.drive.returns_wide_registers()
    }

    fn locking(&self) -> Option<Locking> {
        self.drive.locking()
    }

    fn store(&self) -> &dyn Store {
        self.drive.store()
    }

    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        if !self.happens(self.flakiness.dropped_writes) {
            return self.drive.overwrite(range, contents, progress);
        }
        let lost = self.some_sector(range.end);
        self.drive.overwrite(range.start..lost, contents, progress)?;
        self.drive.overwrite(
            range.end.min(lost + self.sector_size as u64)..range.end,
            contents,
            progress,
        )
    }
}

impl Observer for Unreliable {
    fn event(&self, event: Event) {
        if matches!(event, Event::Step { .. }) {
            self.moment();
        }
    }

    fn cancelled(&self) -> bool {
        self.cancelled.load(SeqCst)
    }
}
