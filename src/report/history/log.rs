//! The history's two files, and how an entry is added.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::entry::{Entry, HEAD_SCHEMA, Head, Summary};
use crate::base::durable;

/// Above an entry with every field at its limit and escaped.
pub(super) const MAX_LINE: u64 = 1 << 20;

pub struct History {
    pub(super) log: PathBuf,
    pub(super) head: PathBuf,
}

impl History {
    pub fn of_state(state: &Path) -> Self {
        Self { log: state.join("history.jsonl"), head: state.join("history.head") }
    }

    /// Fails if an entry could not be added.
    pub fn check_writable(&self) -> io::Result<()> {
        self.open_to_append().and_then(|_| self.usable_head()).map(drop)
    }

    /// Adds the whole entry, or fails and leaves none of it.
    pub fn append(&self, run: Summary) -> io::Result<()> {
        let mut log = self.open_to_append()?;
        log.lock()?;
        let logged =
            mend_end(&mut log)?.map_or_else(Head::before_the_first, |last| Head::at(&last));
        let (head, length) = (self.usable_head()?, log.metadata()?.len());
        // Going on from a head that is ahead of the log keeps a removal visible for good.
        let end = head.as_ref().filter(|head| head.number >= logged.number).unwrap_or(&logged);
        let entry = Entry::after(end, run)?;
        let added = (log.write_all(&entry.line()?))
            .and_then(|()| log.sync_all())
            .and_then(|()| durable::save(&self.head, &Head::at(&entry)));
        if added.is_err() {
            let cut = || log.set_len(length).and_then(|()| log.sync_all());
            if let Err(error) = self.take_back_head(&entry, head).and_then(|()| cut()) {
                tracing::warn!("entry {} may have stayed in the history: {error}", entry.number);
            }
        }
        added
    }

    /// A head can be in place though saving it failed, and must never be ahead of the log.
    fn take_back_head(&self, entry: &Entry, earlier: Option<Head>) -> io::Result<()> {
        let names_entry = || Ok(self.usable_head()?.is_some_and(|head| head.hash == entry.hash));
        let restored = match (names_entry(), earlier) {
            (Ok(false), _) => return Ok(()),
            (_, Some(head)) => durable::save(&self.head, &head),
            (_, None) => durable::remove(&self.head),
        };
        restored.or_else(|error| names_entry().and_then(|is| if is { Err(error) } else { Ok(()) }))
    }

    /// A damaged head is replaced. One that cannot be read may be all that shows a removal.
    fn usable_head(&self) -> io::Result<Option<Head>> {
        match self.read_head() {
            Err(error) if durable::is_damage(&error) => Ok(None),
            other => other,
        }
    }

    fn open_to_append(&self) -> io::Result<File> {
        File::options().read(true).append(true).create(true).mode(durable::PRIVATE).open(&self.log)
    }

    pub(super) fn read_head(&self) -> io::Result<Option<Head>> {
        durable::load(&self.head, HEAD_SCHEMA, MAX_LINE)
    }
}

/// Makes the log end in a whole line, and gives that line's entry if it is one.
fn mend_end(log: &mut File) -> io::Result<Option<Entry>> {
    let length = log.metadata()?.len();
    let unfinished = line_before(log, length)?;
    if let Some(entry) = Entry::parse(&unfinished) {
        log.write_all(b"\n")?;
        return Ok(Some(entry));
    }
    let whole = length - unfinished.len() as u64;
    if whole < length {
        log.set_len(whole)?;
    }
    Ok(Entry::parse(&line_before(log, whole.saturating_sub(1))?))
}

/// The bytes between the last newline before `end`, and `end`.
fn line_before(log: &File, end: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for window in [4096, MAX_LINE] {
        let start = end.saturating_sub(window);
        bytes.resize((end - start) as usize, 0);
        log.read_exact_at(&mut bytes, start)?;
        if let Some(newline) = bytes.iter().rposition(|&byte| byte == b'\n') {
            return Ok(bytes.split_off(newline + 1));
        }
    }
    Ok(bytes)
}
