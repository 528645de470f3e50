//! The one way in which a disk is read, for an erase, `verify`, `check --against` and `dump`. It
//! opens the hidden areas, watches for other writers, and puts back what it lifted.

use std::io;

use super::journal::Journal;
use super::{Job, Step};
use crate::base::{IoFault, Result};
use crate::drive::Disk;
use crate::finding::{Doubt, Findings};
use crate::sanitize::{Closing, Scope, Session};
use crate::store::WriteCount;

/// A disk that is open for reading.
pub(super) struct Reading<'a> {
    pub scope: Scope,
    pub found: &'a Disk,
    /// What shows a write from now on, unless that could not be had.
    pub writes: Option<&'a WriteCount>,
    pub findings: &'a mut Findings,
}

impl Job<'_> {
    /// [`Self::read`] with no erase before it. `Err` if the disk stays locked.
    pub(super) fn unlock_and_read<T>(
        &self,
        session: &mut dyn Session,
        first_bytes: Option<u64>,
        findings: &mut Findings,
        read: impl FnOnce(Reading) -> io::Result<T>,
    ) -> Result<(Option<T>, Closing)> {
        match session.unlock() {
            Ok(()) => {
                self.observer.step(Step::Open);
                Ok(self.read(session, first_bytes, findings, read))
            }
            Err(refusal) if !session.has_changed() => Err(refusal),
            Err(error) => {
                findings.doubt(Doubt::ReadBackNotStarted(error.to_string()));
                Ok((None, session.close()))
            }
        }
    }

    /// Lets `read` at all of the disk, or at its `first_bytes`, and then closes the session. Gives
    /// `None` if that could not start, which is among the `findings`.
    pub(super) fn read<T>(
        &self,
        session: &mut dyn Session,
        first_bytes: Option<u64>,
        findings: &mut Findings,
        read: impl FnOnce(Reading) -> io::Result<T>,
    ) -> (Option<T>, Closing) {
        let found = session.found().clone();
        let may_lift = !found.emulated && !self.disk.is_evidence;
        let lifts_a_limit = may_lift && found.native_sectors > Some(found.visible_sectors);
        if lifts_a_limit {
            self.note_opened(&found, true);
        }
        let result = self.open_and_watch(session, first_bytes, findings, read);
        let not_started = |error: io::Error| Doubt::ReadBackNotStarted(error.to_string());
        let result = result.map_err(|error| findings.doubt(not_started(error))).ok();
        let closing = session.close();
        if lifts_a_limit {
            self.note_opened(&found, false);
        }
        (result, closing)
    }

    fn open_and_watch<T>(
        &self,
        session: &mut dyn Session,
        first_bytes: Option<u64>,
        findings: &mut Findings,
        read: impl FnOnce(Reading) -> io::Result<T>,
    ) -> io::Result<T> {
        let store = self.disk.store();
        self.drop_caches("before the read-back", findings)?;
        let scope = session.open_first(first_bytes)?;
        scope.unopened.iter().for_each(|doubt| findings.doubt(doubt.clone()));
        let before = store.writes_by_others();
        let result = read(Reading {
            scope,
            found: session.found(),
            writes: before.as_ref().ok(),
            findings,
        })?;

        // From here on no client can write, so the answers below are final.
        self.observer.step(Step::Finish);
        if self.observer.disturbed() {
            findings.doubt(Doubt::ClientWrote);
        }
        // Such a run cannot pass, whatever else wrote.
        if self.observer.disturbed() || findings.doubts.iter().any(Doubt::ends_reading) {
            return Ok(result);
        }
        match (before, store.writes_by_others()) {
            (Err(error), _) | (_, Err(error)) => {
                findings.doubt(Doubt::WritesUnchecked(error.to_string()))
            }
            (Ok(WriteCount::Unobservable(why)), _) | (_, Ok(WriteCount::Unobservable(why))) => {
                findings.limit(why)
            }
            (Ok(before), Ok(after)) if before.stamp() != after.stamp() => {
                findings.doubt(Doubt::FileChanged)
            }
            (Ok(before), Ok(after)) if before != after => findings.doubt(Doubt::ProgramWrote),
            _ => {}
        }
        if let Err(error) = store.check_unchanged() {
            findings.doubt(match IoFault::of(&error) {
                IoFault::Stopped => Doubt::StoppedBeforeLastCheck,
                _ => Doubt::TargetChanged(error.to_string()),
            });
        }
        Ok(result)
    }

    /// A flush that fails is a doubt, and no reason to leave the disk unerased or unread.
    pub(super) fn drop_caches(
        &self,
        when: &'static str,
        findings: &mut Findings,
    ) -> io::Result<()> {
        match self.disk.store().drop_caches() {
            Err(error) if matches!(IoFault::of(&error), IoFault::Lost | IoFault::Stopped) => {
                return Err(error);
            }
            Err(error) => findings.doubt(Doubt::FlushFailed { when, cause: error.to_string() }),
            Ok(()) => {}
        }
        Ok(())
    }

    /// Lets `recover` or an erase put back a limit that this run is killed with open. Without the
    /// note, the next power cycle does that.
    fn note_opened(&self, found: &Disk, is_open: bool) {
        let note = |journal: &mut Journal| journal.opened = is_open.then(|| found.clone());
        if let Err(error) = Journal::change(&self.reports.state, self.disk.origin(), found, note) {
            tracing::warn!("cannot bring the journal up to date: {error}");
        }
    }
}
