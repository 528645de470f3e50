//! The seam between what is the same for every disk and what belongs to one protocol.

use std::io;
use std::ops::Range;

use super::offer::Reach;
use super::{EraseEnd, Offer, Request, Unlock, Watcher};
use crate::base::{Error, Result};
use crate::drive::opal::Port;
use crate::drive::{CommandRecord, Disk};
use crate::finding::{Doubt, DriveLimit, Limit};
use crate::store::{Blocks, Contents, Progress, Store};
use crate::verify::Geometry;

/// What a read-back and a verdict need of any disk. No method has a default, here or in [`Store`].
pub trait Medium: Send + Sync {
    /// The disk's bytes, whatever its state: their identity, caches, other writers and limits.
    fn store(&self) -> &dyn Store;

    /// The disk's sectors, as far as its present state and limits let the host reach.
    fn sectors(&self) -> &dyn Blocks;

    /// Observed facts only. It changes nothing.
    fn describe(&self) -> Result<Disk>;

    /// Begins a read-back alone, or refuses a disk that cannot be read. It changes nothing.
    fn session(&self, unlock: &Unlock) -> Result<Box<dyn Session + '_>>;

    /// Settles the method, and refuses an erase that is known to fail. It changes nothing.
    fn eraser(&self, request: &Request) -> Result<(Offer, Box<dyn Eraser + '_>)>;

    /// Takes back what an interrupted erase left on the drive. It erases nothing, and works with
    /// an empty `undo` too, since a live system loses its journal at a power cut.
    fn recover(&self, undo: &Undo) -> Result<Recovery>;
}

/// One run's use of a disk, with every command on record. No method has a default.
pub trait Session {
    /// The disk as it was found. Unlocking or opening it can fill in capacities that were unknown.
    fn found(&self) -> &Disk;

    /// What any run on this disk cannot show, for the plan and the report.
    fn limits(&self) -> Vec<Limit>;

    /// Gives a locked drive its password, for a read-back alone.
    fn unlock(&mut self) -> Result<()>;

    /// Opens every hidden area that it may, and gives what can then be reached. It is called
    /// again after an erase, which may have reset the drive.
    fn open(&mut self) -> io::Result<Scope>;

    /// Whether the drive is no longer as it was found, in a way that [`Self::close`] does not put
    /// back. From then on, no ending is a refusal.
    fn has_changed(&self) -> bool;

    /// Every command so far, except reads and writes.
    fn commands(&self) -> Vec<CommandRecord>;

    /// Puts back what [`Self::open`] lifted, and takes a last look.
    fn close(&mut self) -> Closing;
}

impl dyn Session + '_ {
    /// [`Session::open`], unless only the `first_bytes` are in scope. Those are never hidden.
    pub fn open_first(&mut self, first_bytes: Option<u64>) -> io::Result<Scope> {
        let Some(bytes) = first_bytes else { return self.open() };
        Ok(Scope::whole(Geometry { sector_size: self.found().sector_size, bytes }))
    }
}

/// One protocol's part in an erase. [`super::Erasure`] calls it, and keeps its steps in order.
/// The methods with a default are steps that most protocols do not have.
pub trait Eraser {
    fn session(&self) -> &dyn Session;

    fn session_mut(&mut self) -> &mut dyn Session;

    /// Fails if the drive says that it is no longer the one that was found.
    fn check_identity(&mut self) -> io::Result<()>;

    /// The drive's way to its Opal locks, if it has one.
    fn opal(&mut self) -> Option<&mut dyn Port> {
        None
    }

    /// What else a PSID revert would destroy. It refuses one that `request` does not allow.
    fn reach_of_revert(&self, _request: &Request) -> Result<Reach> {
        Ok(Reach::default())
    }

    /// Gets past a password or a failed SANITIZE, and takes over what an `earlier` erase left.
    fn unlock(&mut self, _earlier: &Undo) -> Result<()> {
        Ok(())
    }

    /// Whether the temporary password may be on the drive, now or after the next step.
    fn has_temporary_password(&self) -> bool {
        false
    }

    /// Why nothing may be written before the erasing command, completing "because …".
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

    /// Takes the place of [`Self::erase`] for one pass of the method `overwrite`, or its rest.
    fn write_pass(
        &mut self,
        store: &dyn Store,
        range: Range<u64>,
        contents: Contents,
        progress: Progress,
    ) -> io::Result<()> {
        store.overwrite(range, contents, progress)
    }

    /// The refusal for an erasing command that was rejected before anything was written.
    fn refusal(&self, rejection: &io::Error) -> Error {
        Error::refused(rejection.to_string(), "choose another --method")
    }

    /// Takes the place of [`Self::erase`] when another disk's run sent `commands` that reached
    /// this disk too.
    fn erased_by_sibling(&mut self, _commands: &[CommandRecord]) {}

    /// After an erase without witnesses: whether to erase again, now with them.
    fn wants_second_erase(&mut self) -> bool {
        false
    }

    /// Makes the disk readable after the erase, whatever its end, and removes anything of ours
    /// that would lock it.
    fn settle(&mut self, _end: &EraseEnd, _watcher: &dyn Watcher) -> Option<Doubt> {
        None
    }
}

/// The range that a run can reach.
#[derive(Clone, Debug)]
pub struct Scope {
    pub geometry: Geometry,
    /// The first LBA of each area that was hidden.
    pub boundaries: Vec<u64>,
    /// Whatever lies, or may lie, out of reach.
    pub unopened: Vec<Doubt>,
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
    pub limits: Vec<Limit>,
    pub doubts: Vec<Doubt>,
}

impl Closing {
    /// Ask last whether the drive `is_shadowed` by Opal's boot image: a power cut at any time
    /// before would have brought that back. `None` if it may be, and does not say.
    pub fn of_drive(disk: Option<Disk>, mut limits: Vec<Limit>, is_shadowed: Option<bool>) -> Self {
        limits.extend(is_shadowed.is_none().then(|| DriveLimit::OpalLocksUnknown.into()));
        let doubts = Vec::from_iter((is_shadowed == Some(true)).then_some(Doubt::OpalShadow));
        Self { disk, limits, doubts }
    }
}

/// What an erase that was cut short may have left on a drive.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Undo {
    pub temporary_password: bool,
    /// The disk as that erase found it, with its limits in place.
    pub found: Option<Disk>,
}

/// What [`Medium::recover`] did, as sentences.
pub type Recovery = Vec<String>;
