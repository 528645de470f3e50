//! The seam between what is the same for every disk and what belongs to one protocol.

use std::io;
use std::time::Duration;

use super::{Offer, Request, Unlock};
use crate::base::{Error, Result};
use crate::drive::{CommandRecord, Disk};
use crate::store::{Blocks, Origin, OverwriteLog, Overwritten, Store};
use crate::verify::Geometry;

/// One open disk, and the protocol by which it is erased.
pub trait Sanitizer: Send + Sync {
    fn origin(&self) -> &Origin;

    /// The disk's sectors, as far as its present limits let the host reach.
    fn sectors(&self) -> &dyn Blocks;

    /// The store that holds those sectors, unless they are reached by a drive's own commands.
    fn store(&self) -> Option<&dyn Store>;

    /// Flushes, then forgets what the host has cached under any name that shares the disk's bytes.
    fn drop_caches(&self) -> io::Result<()>;

    /// Makes the kernel forget partitions that an erase has removed.
    fn reread_partitions(&self) -> io::Result<()>;

    /// What counts and paces the host's overwrites of this disk.
    fn overwrite_log(&self) -> Option<&OverwriteLog> {
        self.store().map(Store::overwrite_log)
    }

    /// See [`Store::stop_waiting`].
    fn stop_waiting(&self) {
        self.store().inspect(|store| store.stop_waiting());
    }

    /// Observed facts only. It changes nothing.
    fn describe(&self) -> Result<Disk>;

    /// Settles the method, and refuses an erase that is known to fail. It changes nothing, and
    /// neither does dropping the attempt before [`Attempt::authenticate`].
    fn begin(&self, request: &Request) -> Result<Box<dyn Attempt + '_>>;

    /// Gets the disk ready for a read-back alone, or refuses one that cannot be read.
    fn visit(&self, unlock: &Unlock) -> Result<Box<dyn Visit + '_>>;

    /// Takes back what an interrupted erase left on the drive. It erases nothing, and works with
    /// an empty `undo` too, since a live system loses its journal at a power cut.
    fn recover(&self, undo: &Undo) -> Result<Recovery>;
}

/// One run's use of a disk, with every command on record.
pub trait Visit {
    /// The disk as it was found. Unlocking or opening it can fill in capacities that were unknown.
    fn found(&self) -> &Disk;

    /// What any run on this disk cannot show, for the plan and the report.
    fn limits(&self) -> Vec<String>;

    /// Opens every hidden area that it may, and gives what can then be reached. It is called
    /// again after an erase, which may have reset the drive.
    fn open(&mut self) -> io::Result<Scope>;

    /// Every command so far, except reads and writes.
    fn commands(&self) -> Vec<CommandRecord>;

    /// Puts back what [`Self::open`] lifted, and takes a last look.
    fn close(&mut self) -> Closing;
}

/// One erase. `job` calls the methods in the order in which they stand here.
pub trait Attempt: Visit {
    fn offer(&self) -> &Offer;

    /// Fails if the medium is no longer the one that was found. It is called before the first
    /// change, and again before the erasing command.
    fn check_identity(&mut self) -> io::Result<()>;

    /// The first call after the user's consent: checks any password, and takes over what an
    /// `earlier` erase left undone. An error is a refusal.
    fn authenticate(&mut self, _earlier: &Undo) -> Result<()> {
        Ok(())
    }

    /// What `recover` would have to take back if the run died after its next step.
    fn undo(&self) -> Undo {
        Undo::default()
    }

    /// Why nothing may be written before the erasing command, completing "because …". The disk
    /// is then neither opened nor given witnesses, and a rejected command is a refusal.
    fn why_unwritable(&self) -> Option<&'static str> {
        None
    }

    /// Does what must come between opening the disk and planting witnesses.
    fn prepare(&mut self, _watcher: &dyn Watcher) -> io::Result<()> {
        Ok(())
    }

    /// Is told where the witnesses are, just before the erase.
    fn planted(&mut self, _lbas: &[u64]) {}

    /// Destroys the data, and waits for the end.
    fn erase(&mut self, watcher: &dyn Watcher) -> EraseEnd;

    /// The refusal for an erasing command that was rejected before anything was written.
    fn refusal(&self, rejection: &io::Error) -> Error {
        Error::refused(rejection.to_string(), "choose another --method")
    }

    /// Takes the place of [`Self::erase`] when a sibling's attempt sent the `commands` that
    /// reached this disk too.
    fn erased_by_sibling(&mut self, _commands: &[CommandRecord], _end: &EraseEnd) {}

    /// After an erase without witnesses: whether to erase again, now with them.
    fn wants_second_erase(&mut self) -> bool {
        false
    }

    /// Makes the disk readable after the erase, whatever its end, and removes anything of ours
    /// that would lock it. Gives a sentence for each doubt that remains.
    fn settle(&mut self, _end: &EraseEnd, _watcher: &dyn Watcher) -> Vec<String> {
        Vec::new()
    }

    /// What the host has overwritten in this attempt; `None` if that is the firmware's work.
    fn overwritten(&self) -> Option<Overwritten>;
}

/// Follows an erase.
pub trait Watcher: Sync {
    /// A temporary password is about to be set. Fails if the run should stop instead.
    fn authenticating(&self) -> io::Result<()>;
    /// `done` of `total` bytes are erased. Returning `false` stops an erase that the host does.
    fn progress(&self, done: u64, total: u64) -> bool;
    /// The drive is at work and does not say how far it is.
    fn waiting(&self, elapsed: Duration);
}

/// How an erase ended.
#[derive(Debug)]
pub enum EraseEnd {
    /// The drive, or the host, claims to have erased everything.
    Done,
    /// The erase was turned down or never sent, so it erased nothing.
    Rejected(io::Error),
    /// The erase went wrong or was stopped, and may have done part of its work.
    Broken(io::Error),
}

/// The range that a run can reach.
#[derive(Clone, Debug)]
pub struct Scope {
    pub geometry: Geometry,
    /// The first LBA of each area that was hidden.
    pub boundaries: Vec<u64>,
    /// A sentence for whatever lies, or may lie, out of reach. Each one rules out a pass.
    pub unopened: Vec<String>,
}

impl Scope {
    /// All of a disk that hides nothing.
    pub fn whole(geometry: Geometry) -> Self {
        Self { geometry, boundaries: Vec::new(), unopened: Vec::new() }
    }
}

/// How a run left the disk.
#[derive(Default)]
pub struct Closing {
    /// `None` if it no longer answers.
    pub disk: Option<Disk>,
    /// Sentences for the report's limits.
    pub limits: Vec<String>,
    /// Sentences that each rule out a pass.
    pub doubts: Vec<String>,
}

/// What an erase that was cut short may have left on a drive.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Undo {
    pub temporary_password: bool,
    /// The disk as that erase found it, with its limits in place.
    pub found: Option<Disk>,
}

/// What [`Sanitizer::recover`] did, as sentences.
pub type Recovery = Vec<String>;
