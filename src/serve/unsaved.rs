//! Remembers over a kill that a disk had acknowledged writes which only this process knew of.
//!
//! The tables of a qcow2 or Parallels image change in memory until the next flush. While they are
//! ahead of the file, an empty file marks that. It needs no sync: a power cut takes a raw image's
//! unflushed writes too.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use parking_lot::Mutex;

use crate::base::text::file_name_part;
use crate::job::StateDir;
use crate::store::Store;

const FOLDER: &str = "unsaved";

pub struct Unsaved {
    state_dir: StateDir,
    mark: PathBuf,
    state: Mutex<State>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Saved,
    Marked,
    /// The mark is from before this start, and no client has been told yet.
    Lost,
}

impl Unsaved {
    /// Only the name that lost the writes hears of it.
    pub fn of(state_dir: &StateDir, name: &str, serial: &str) -> Self {
        let mark = state_dir.path().join(FOLDER).join(format!("{}.{name}", file_name_part(serial)));
        let state = if mark.exists() { State::Lost } else { State::Saved };
        if state == State::Lost {
            tracing::warn!("{name} lost unflushed writes to a kill, so its next flush will fail");
        }
        Self { state_dir: state_dir.clone(), mark, state: Mutex::new(state) }
    }

    /// Call it before a write is acknowledged.
    pub fn after_write(&self, store: &dyn Store) -> io::Result<()> {
        if !store.has_unsaved_writes() {
            return Ok(());
        }
        let mut state = self.state.lock();
        if *state == State::Saved {
            if self.state_dir.folder(FOLDER).and_then(|_| File::create(&self.mark)).is_err() {
                drop(state);
                return store.flush();
            }
            *state = State::Marked;
        }
        Ok(())
    }

    pub fn after_flush(&self, store: &dyn Store) {
        let mut state = self.state.lock();
        if *state == State::Marked && !store.has_unsaved_writes() {
            self.unmark(&mut state);
        }
    }

    pub fn is_marked(&self) -> bool {
        *self.state.lock() != State::Saved
    }

    /// Fails once after a loss. A client that `only_reads` may be a backup, so that does not count.
    pub fn tell_loss(&self, only_reads: bool) -> io::Result<()> {
        let mut state = self.state.lock();
        if *state != State::Lost {
            return Ok(());
        }
        if !only_reads {
            *state = State::Marked;
        }
        Err(io::Error::other("the server was killed, and lost writes that were not yet flushed"))
    }

    /// After an erase, no write is left to lose.
    pub fn forget(&self) {
        self.unmark(&mut self.state.lock());
    }

    fn unmark(&self, state: &mut State) {
        // One that stays only fails a flush too many.
        let _ = fs::remove_file(&self.mark);
        *state = State::Saved;
    }
}
