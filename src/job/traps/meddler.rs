//! An emulated drive that passes for a real one, with a hand between it and the host.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::ata::{Command, Registers};
use crate::base::Result;
use crate::drive::emulated::{self, Settings};
use crate::drive::{Drive, Traits};
use crate::job::{EraseOptions, Event, Filing, Job, Observer, StateDir};
use crate::report::Report;
use crate::store::{Blocks, Kind, Memory, Progress, Zeroing};

pub const SECTORS: u64 = 2048;

/// Gets the drive, the command and its data, and may answer in the drive's place.
type Hand = dyn Fn(&dyn Drive, Command, &mut [u8]) -> Option<io::Result<Registers>> + Send + Sync;

pub struct Meddler {
    pub medium: Arc<Memory>,
    pub traits: Traits,
    pub filing: Filing,
    /// The host's commands, with their timeouts. `None` stands for dropping the caches.
    pub log: Mutex<Vec<Option<(Command, Duration)>>>,
    pub inner: Arc<dyn Drive>,
    hand: Box<Hand>,
    _state: tempfile::TempDir,
}

impl Meddler {
    pub fn new(
        settings: &Settings,
        hand: impl Fn(&dyn Drive, Command, &mut [u8]) -> Option<io::Result<Registers>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        let medium = Memory::new(vec![0x5A; SECTORS as usize * 512]);
        let inner = emulated::in_memory(medium.clone(), settings).unwrap();
        let mut traits = Traits { emulated: false, profile: None, ..inner.traits().clone() };
        traits.origin.kind = Kind::Ata;
        let state = tempfile::tempdir().unwrap();
        let filing = Filing::new(StateDir::locate(Some(state.path().into())).unwrap());
        Self {
            medium,
            traits,
            filing,
            log: Mutex::default(),
            inner,
            hand: Box::new(hand),
            _state: state,
        }
    }

    pub fn erase(&self, options: &EraseOptions) -> Result<Report> {
        let job = Job { id: "0".into(), drive: self, filing: &self.filing, observer: self };
        job.erase(options, &self.traits.origin.serial).map(|filed| filed.report)
    }

    pub fn is_blank(&self) -> bool {
        self.medium.bytes.read().iter().all(|byte| *byte == 0)
    }

    pub fn commands(&self) -> Vec<Command> {
        self.log.lock().iter().flatten().map(|(command, _)| *command).collect()
    }

    pub fn times(&self, command: Command) -> usize {
        self.commands().iter().filter(|sent| **sent == command).count()
    }
}

impl Observer for Meddler {
    fn event(&self, _: Event) {}

    fn cancelled(&self) -> bool {
        false
    }
}

impl Drive for Meddler {
    fn traits(&self) -> &Traits {
        &self.traits
    }

    fn execute(&self, command: &Command, data: &mut [u8], wait: Duration) -> io::Result<Registers> {
        self.log.lock().push(Some((*command, wait)));
        (self.hand)(&*self.inner, *command, data)
            .unwrap_or_else(|| self.inner.execute(command, data, wait))
    }

    fn overwrite(&self, range: Range<u64>, progress: Progress<'_>) -> io::Result<()> {
        self.inner.overwrite(range, progress)
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.log.lock().push(None);
        self.inner.drop_caches()
    }
}

impl Blocks for Meddler {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.inner.read_at(buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.inner.read_back(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.inner.write_at(data, offset)
    }

    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        self.inner.write_zeroes(range, how)
    }

    fn flush(&self) -> io::Result<()> {
        self.inner.flush()
    }
}
