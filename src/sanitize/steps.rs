//! The steps of one erase. Each takes what the step before it returned, so they cannot be called
//! out of order, and what is signed of an erase comes from [`Erasure::record`] alone.

use std::io;

use super::guest::GuestOrder;
use super::revert::Revert;
use super::{
    Erase, EraseEnd, Eraser, Leaves, Method, Offer, PassWriter, Performer, Request, Rule, Scope,
    Session, Undo, Watcher, WitnessCount,
};
use crate::base::{Error, IoFault, Result};
use crate::drive::{CommandRecord, Disk, Health};
use crate::finding::{Doubt, DriveLimit, Limit};
use crate::store::{Overwritten, Store};
use crate::verify::merge_runs;

/// An erase that is planned. Nothing changes before [`Self::send_revert`] or [`Self::unlock`].
pub struct Erasure<'a> {
    offer: Offer,
    eraser: Box<dyn Eraser + 'a>,
    store: &'a dyn Store,
    guest: Option<GuestOrder<'a>>,
    /// Takes the place of the eraser's own overwrite.
    pass_writer: Option<PassWriter>,
    /// The size of the scope, once that is open.
    scope_bytes: Option<u64>,
    /// A drive got its erasing command, or the host has written.
    was_sent: bool,
    /// The revert that is yet to be sent.
    revert: Option<Revert>,
    /// What the drive got before this erase's own session began.
    earlier_commands: Vec<CommandRecord>,
    /// The revert that a sibling sent, which ends that session.
    sibling_commands: Vec<CommandRecord>,
}

pub enum Unlocked {
    Writable(Writable),
    /// The erasing command must come first, for this reason. If the drive rejects it, nothing has
    /// changed.
    Unwritable(&'static str, Ready),
}

pub struct Writable(());
pub struct Opened(());
pub struct Prepared(());
pub struct Ready(());
pub struct Settled(());

pub struct Sent {
    pub end: EraseEnd,
    /// What this step sent to the drive.
    pub commands: Vec<CommandRecord>,
}

impl Sent {
    /// The end of a run that `error` stopped before its erasing command.
    pub fn nothing(error: io::Error) -> Self {
        Self { end: EraseEnd::Unsent(error), commands: Vec::new() }
    }
}

impl<'a> Erasure<'a> {
    pub(super) fn new(
        (offer, eraser): (Offer, Box<dyn Eraser + 'a>),
        store: &'a dyn Store,
        guest: Option<GuestOrder<'a>>,
    ) -> Self {
        store.overwrite_log().clear();
        Self {
            offer,
            eraser,
            store,
            guest,
            pass_writer: None,
            scope_bytes: None,
            was_sent: false,
            revert: None,
            earlier_commands: Vec::new(),
            sibling_commands: Vec::new(),
        }
    }

    /// Adds the PSID revert, if `request` asks for one, or refuses it.
    pub fn with_revert(mut self, request: &Request) -> Result<Self> {
        self.revert = Revert::plan(&mut *self.eraser, request)?;
        if let Some(revert) = &self.revert {
            self.offer.preparation.insert(0, revert.step());
            self.offer.warnings.extend(revert.reach.warnings.clone());
        }
        Ok(self)
    }

    pub fn revert(&self) -> Option<&Revert> {
        self.revert.as_ref()
    }

    /// It gives up the PSID, which therefore cannot be sent twice.
    pub fn send_revert(&mut self) -> Sent {
        let earlier = self.session().commands().len();
        let end = match self.revert.take() {
            Some(revert) => revert.send(&mut *self.eraser),
            None => EraseEnd::Unsent(io::Error::other("no revert is planned")),
        };
        Sent { end, commands: self.session().commands().split_off(earlier) }
    }

    /// Takes the place of [`Self::send_revert`] when another disk's run has `sent` it.
    pub fn reverted_by_sibling(&mut self, sent: Sent) -> Sent {
        self.revert = None;
        self.sibling_commands = sent.commands.clone();
        sent
    }

    /// After a revert: goes on with the `next` plan, and keeps the record of commands.
    pub fn continue_with(&mut self, next: Self) {
        *self = Self { earlier_commands: self.commands(), ..next };
    }

    fn commands(&self) -> Vec<CommandRecord> {
        [&self.earlier_commands[..], &self.session().commands(), &self.sibling_commands].concat()
    }

    pub fn offer(&self) -> &Offer {
        &self.offer
    }

    pub fn pass_writer(&self) -> Option<&PassWriter> {
        self.pass_writer.as_ref()
    }

    /// Only for the method `overwrite`.
    pub fn write_passes(&mut self, writer: PassWriter) {
        self.offer.destruction = writer.describe();
        self.pass_writer = Some(writer);
    }

    pub fn keep_between_passes(&mut self, lba: u64, witness: Vec<u8>) {
        if let Some(writer) = &mut self.pass_writer {
            writer.witness = Some((lba * witness.len() as u64, witness));
        }
    }

    /// The size of the open scope, if this erase is no more than the host's writes over it.
    pub fn bytes_to_overwrite(&self) -> Option<u64> {
        let Offer { cancellable, intercepted, key, leaves, .. } = &self.offer;
        let is_overwrite =
            *cancellable && !intercepted && key.is_none() && *leaves != Leaves::KeysGone;
        self.scope_bytes.filter(|_| is_overwrite)
    }

    pub fn session(&self) -> &dyn Session {
        self.eraser.session()
    }

    pub fn found(&self) -> &Disk {
        self.session().found()
    }

    pub fn rule(&self) -> Rule {
        Rule::of(self.offer.method, self.found())
    }

    /// What this method cannot show on this disk, whatever its result.
    pub fn limits(&self) -> Vec<Limit> {
        let by_host = (self.rule().performer == Performer::Host).then(|| {
            if self.found().profile.is_some() { Limit::EmulatedErase } else { Limit::HostErase }
        });
        let remapped = self.remapped(self.found()).map(Limit::from);
        by_host.into_iter().chain(remapped).chain(self.offer.limits.clone()).collect()
    }

    /// Writing to a pending sector makes the drive replace it.
    pub fn remapped_meanwhile(&self, after: &Disk) -> Option<DriveLimit> {
        let now =
            self.remapped(after).filter(|now| Some(now) != self.remapped(self.found()).as_ref());
        now.map(|limit| DriveLimit::RemappedInErase(limit.into()))
    }

    fn remapped(&self, disk: &Disk) -> Option<DriveLimit> {
        disk.health.as_ref().filter(|_| !self.rule().reaches_spare).and_then(Health::remapped_limit)
    }

    /// Whether the plan has a step that plants witnesses.
    pub fn takes_witnesses(&self) -> bool {
        self.eraser.why_unwritable().or(self.store.why_no_witnesses()).is_none()
    }

    /// Whether `recover` would have a password to remove if the run died after its next step.
    pub fn has_temporary_password(&self) -> bool {
        self.eraser.has_temporary_password()
    }

    /// A drive can be swapped, or a file replaced, at any time.
    pub fn check_identity(&mut self) -> io::Result<()> {
        self.eraser.check_identity()?;
        match self.store.check_unchanged() {
            // A drive that was found unusable tells its name, which was just checked, and no size.
            Err(error)
                if IoFault::of(&error) == IoFault::Shut
                    && self.eraser.why_unwritable().is_some() =>
            {
                Ok(())
            }
            checked => checked,
        }
    }

    /// The first step after the user's consent. It takes over what an `earlier` erase left undone.
    pub fn unlock(&mut self, earlier: &Undo) -> Result<Unlocked> {
        self.eraser.unlock(earlier)?;
        Ok(match self.eraser.why_unwritable() {
            Some(why) => Unlocked::Unwritable(why, Ready(())),
            None => Unlocked::Writable(Writable(())),
        })
    }

    pub fn open(&mut self, _: Writable) -> io::Result<(Opened, Scope)> {
        let scope = self.eraser.session_mut().open_first(self.offer.first_bytes())?;
        self.scope_bytes = Some(scope.geometry.bytes);
        Ok((Opened(()), scope))
    }

    /// Opening, and whatever the caller has read since, can take hours.
    pub fn prepare(&mut self, _: Opened, watcher: &dyn Watcher) -> io::Result<Prepared> {
        self.check_identity()?;
        self.eraser.prepare(watcher).map(|()| Prepared(()))
    }

    pub fn planted(&mut self, _: Prepared, witness_lbas: &[u64]) -> Ready {
        self.eraser.planted(witness_lbas);
        Ready(())
    }

    /// Destroys the data, and waits for the end.
    pub fn send(&mut self, _: Ready, watcher: &dyn Watcher) -> Sent {
        let earlier = self.session().commands().len();
        let progress = |done, total| watcher.progress(done, total);
        let written = match self.pass_writer.as_mut().zip(self.scope_bytes) {
            Some((writer, bytes)) => {
                Some(writer.run(&mut *self.eraser, self.store, bytes, watcher))
            }
            None => self.guest.as_ref().and_then(|it| it.write_pattern(self.store, &progress)),
        };
        let end = match written {
            Some(written) => written.map_or_else(EraseEnd::Broken, |()| EraseEnd::Done),
            None => self.eraser.erase(watcher),
        };
        self.note_sending(&end);
        Sent { end, commands: self.session().commands().split_off(earlier) }
    }

    /// Takes the place of [`Self::send`] when another disk's run has `sent` a command that reaches
    /// this disk too.
    pub fn sent_by_sibling(&mut self, _: Ready, sent: Sent) -> Sent {
        self.eraser.erased_by_sibling(&sent.commands);
        self.note_sending(&sent.end);
        sent
    }

    fn note_sending(&mut self, end: &EraseEnd) {
        self.was_sent |= match end {
            EraseEnd::Done => true,
            EraseEnd::Unsent(_) => false,
            _ => {
                let Overwritten { bytes, unanswered, .. } = self.store.overwrite_log().read();
                // A change of key does its work without an overwrite.
                !self.offer.cancellable || self.offer.key.is_some() || bytes + unanswered > 0
            }
        };
    }

    /// The refusal for a first erasing command that erased nothing.
    pub fn refusal(&self, rejection: &io::Error) -> Error {
        self.eraser.refusal(rejection)
    }

    /// After an erase without witnesses: the way to a second one with them, if that adds anything.
    pub fn again(&mut self, first: &Sent) -> Option<Writable> {
        (first.end.error().is_none() && self.eraser.wants_second_erase()).then_some(Writable(()))
    }

    /// Makes the disk readable, and removes anything of ours that would lock it.
    pub fn settle(&mut self, sent: &Sent, watcher: &dyn Watcher) -> (Settled, Option<Doubt>) {
        self.guest.iter().for_each(|guest| guest.answer(&sent.end));
        (Settled(()), self.eraser.settle(&sent.end, watcher))
    }

    pub fn session_to_read(&mut self, _: &Settled) -> &mut dyn Session {
        self.eraser.session_mut()
    }

    /// What has been sent and overwritten so far. It counts no witnesses, and earns no category.
    pub fn record(&self, requested: Method) -> Erase {
        let (rule, method) = (self.rule(), self.offer.method);
        let size = u64::from(self.found().sector_size);
        let Overwritten { bytes, unwritable, .. } = self.store.overwrite_log().read();
        let in_sectors =
            |bytes: std::ops::Range<u64>| (bytes.start / size..bytes.end.div_ceil(size)).into();
        let writes_sectors =
            matches!(method, Method::Overwrite | Method::LuksKeys | Method::DiskKey);
        let put_back = self.pass_writer().map_or(0, |it| it.witnesses_put_back);
        Erase {
            method,
            performed_by: rule.performer,
            category: None,
            intercepted: self.offer.intercepted,
            commands: self.commands(),
            sectors_written: if writes_sectors { bytes.div_ceil(size) + put_back } else { 0 },
            sectors_read: 0,
            witnesses: WitnessCount::default(),
            technique: self.was_sent.then_some(rule.technique),
            requested_method: (!self.offer.intercepted).then_some(requested),
            bytes_overwritten: (rule.performer == Performer::Host || bytes > 0).then_some(bytes),
            unwritable: merge_runs(unwritable.into_iter().map(in_sectors).collect()),
            key: self.offer.key.clone(),
            passes: self.pass_writer().map(PassWriter::record).unwrap_or_default(),
            gaps: Vec::new(),
        }
    }
}
