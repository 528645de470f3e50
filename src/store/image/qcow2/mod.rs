//! A qcow2 image: the guest's view for reads and writes, the whole file for an erase.

mod backing;
mod container_residue;
mod header;
mod refcounts;
mod scrub;
mod view;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};

use crate::base::text::printable;
use crate::base::{Error, Result};
use crate::store::blocks::{self, FlushGuard, check_range, span};
use crate::store::device::claim::{cannot_open, shown};
use crate::store::overwrite::Overwrite;
use crate::store::raw::Raw;
use crate::store::{
    Access, Blocks, Contents, Extent, Format, Leftovers, Origin, OverwriteLog, Progress, Purpose,
    Store, Zeroing,
};
use header::Header;
use view::{Source, View};

pub struct Qcow2 {
    file: Arc<Raw>,
    origin: Origin,
    size: u64,
    access: Access,
    /// Whatever changes the tables holds this alone.
    state: RwLock<State>,
    flushes: FlushGuard,
}

struct State {
    /// Missing only if the image could not be opened again after a change.
    view: Option<View>,
    /// imago holds table changes that the file lacks.
    tables_dirty: bool,
    /// The length that the file needs, from an erase until the next write.
    erased_length: Option<u64>,
}

impl Qcow2 {
    /// `path` is as it was given, and `depth` counts the images above this one.
    pub fn open(
        file: Raw,
        path: &Path,
        access: Access,
        depth: u32,
        open_backing: backing::Opener,
    ) -> Result<Self> {
        let name = &shown(path);
        let start = view::read_start(&file).map_err(|error| cannot_open(name, &error))?;
        let header = Header::parse(&start, file.size())
            .map_err(|flaw| Error::refused(format!("{name} {}", flaw.what), flaw.remedy))?;
        let backing = match access {
            Access::Inspect | Access::Erase => None,
            Access::Read | Access::Write => backing::open(path, &header, depth, open_backing)?,
        };
        let below = backing.iter().map(|backing| backing.origin());
        let beneath =
            below.flat_map(|base| base.beneath.iter().chain([&base.serial])).cloned().collect();
        let (file, size) = (Arc::new(file), header.size());
        // Not writable yet: that alone can rewrite the header, and a refusal may still follow.
        let view = View::open(&file, header, backing, false).map_err(|error| {
            Error::refused(
                format!("cannot open {name} as qcow2: {}", printable(&error.to_string())),
                "check it with `qemu-img check`, or erase the file itself with --format raw",
            )
        })?;
        let model = "qcow2 image".into();
        Ok(Self {
            origin: Origin { format: Some(Format::Qcow2), model, beneath, ..file.origin().clone() },
            state: RwLock::new(State {
                view: Some(view),
                tables_dirty: false,
                erased_length: None,
            }),
            flushes: FlushGuard::default(),
            file,
            size,
            access,
        })
    }

    fn view(&self) -> io::Result<MappedRwLockReadGuard<'_, View>> {
        RwLockReadGuard::try_map(self.state.read(), |state| state.view.as_ref()).map_err(|_| gone())
    }

    fn header_on_disk(&self) -> io::Result<Header> {
        Header::parse(&view::read_start(&self.file)?, self.file.size())
            .map_err(|flaw| io::Error::other(format!("the image {}", flaw.what)))
    }

    fn read(&self, reader: view::Reader, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(&span(offset, buffer), self.size)?;
        self.view()?.read(reader, buffer, offset)
    }

    fn check_change(&self, range: &Range<u64>) -> io::Result<()> {
        check_range(range, self.size)?;
        blocks::check_writable(self.access.writes())
    }

    /// Runs a change that may allocate.
    fn change_tables(&self, change: impl FnOnce(&View) -> io::Result<()>) -> io::Result<()> {
        let state = &mut *self.state.write();
        let view = state.view.as_mut().ok_or_else(gone)?;
        if !view.writable {
            refcounts::check(&self.file, &view.header)?;
            *view = View::open(&self.file, view.header.clone(), view.backing.clone(), true)?;
        }
        (state.tables_dirty, state.erased_length) = (true, None);
        change(view)
    }

    fn write_tables(&self, state: &mut State) -> io::Result<()> {
        if state.tables_dirty {
            // Data first. Tables that imago has already evicted from its cache got no such care.
            self.file.flush()?;
            state.view.as_ref().ok_or_else(gone)?.image.flush()?;
            state.tables_dirty = false;
        }
        Ok(())
    }

    fn erase_container(&self, progress: Progress<'_>) -> io::Result<()> {
        if !progress(0, self.file.size()) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        self.flush()?;
        let state = &mut *self.state.write();
        // imago must be gone before the file changes under it.
        let backing = state.view.take().and_then(|view| view.backing);
        let erased = self.header_on_disk().and_then(|old| scrub::scrub(&self.file, &old, progress));
        (state.tables_dirty, state.erased_length) = (false, erased.as_ref().ok().copied());
        let reopened = self.header_on_disk().and_then(|header| {
            let backing = backing.filter(|_| header.backing_name.is_some());
            View::open(&self.file, header, backing, false).map(|view| state.view = Some(view))
        });
        erased.and(reopened)
    }

    /// Zeroes the start of `range`, and says how far it came.
    fn zero_run(&self, range: &Range<u64>, how: Zeroing) -> io::Result<u64> {
        let view = self.view()?;
        let (source, run) = view.locate(range)?;
        let length = run.end - run.start;
        match source {
            Source::Nothing | Source::ZeroFlag if !how.allocate => {}
            Source::File { offset, shared: false } => {
                let end = self.file.size();
                self.file.write_zeroes(offset.min(end)..(offset + length).min(end), how)?;
            }
            _ => {
                let has_zero_flag = view.header.fields.version.get() >= 3;
                drop(view);
                match how.allocate || !has_zero_flag {
                    true => blocks::write_plain_zeros(self, run.clone())?,
                    // The old cluster stays in the file, where an erase reaches it.
                    false => {
                        self.change_tables(|view| view.image.write_zeroes(run.start, length))?
                    }
                }
            }
        }
        Ok(run.end)
    }
}

fn gone() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "the image could not be opened again")
}

impl Blocks for Qcow2 {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(Blocks::read_at, buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(Blocks::read_back, buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = span(offset, data);
        self.check_change(&range)?;
        if data.is_empty() {
            return Ok(());
        }
        let view = self.view()?;
        match view.locate(&range)? {
            // Not before imago has had the image writable: that marks its bitmaps as stale.
            (Source::File { offset, shared: false }, run) if run == range && view.writable => {
                self.file.write_growing(data, offset)
            }
            _ => {
                drop(view);
                self.change_tables(|view| view.image.write(data, offset))
            }
        }
    }

    fn write_zeroes(&self, mut range: Range<u64>, how: Zeroing) -> io::Result<()> {
        self.check_change(&range)?;
        if how.fast_only && !range.is_empty() {
            let all_hole = self.extents(range.clone(), 1)? == [Extent { range, hole: true }];
            let nothing_to_do = all_hole && !how.allocate;
            return if nothing_to_do { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) };
        }
        if !self.view()?.writable {
            self.change_tables(|_| Ok(()))?;
        }
        while !range.is_empty() {
            range.start = self.zero_run(&range, how)?;
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.flushes.run(|| {
            self.write_tables(&mut self.state.write())?;
            self.file.flush()
        })
    }

    fn extents(&self, mut range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        check_range(&range, self.size)?;
        if range.is_empty() {
            return Ok(vec![Extent { range, hole: false }]);
        }
        let (view, mut extents) = (self.view()?, Vec::new());
        while !range.is_empty() && extents.len() <= limit {
            let (source, run) = view.locate(&range)?;
            range.start = run.end;
            // A cluster behind a zero flag is a matter for `leftovers`.
            let hole = matches!(source, Source::ZeroFlag | Source::Nothing);
            Extent::append(&mut extents, run, hole);
        }
        extents.truncate(limit.max(1));
        Ok(extents)
    }
}

impl Store for Qcow2 {
    fn origin(&self) -> &Origin {
        &self.origin
    }

    /// Only the whole range reaches the whole file; a part is written as a guest would.
    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        self.check_change(&range)?;
        let whole = range == (0..self.size);
        if whole {
            self.erase_container(progress)?;
        }
        let write = |data: &[u8], offset| match contents {
            Contents::Zeros => self.write_zeroes(span(offset, data), Zeroing::default()),
            Contents::Generated(_) => self.write_at(data, offset),
        };
        if !(whole && matches!(contents, Contents::Zeros)) {
            let total = range.end - range.start;
            Overwrite {
                contents,
                total,
                in_flight: 1,
                progress,
                write: &write,
                log: self.overwrite_log(),
            }
            .run_over(range)?;
        }
        self.flush()
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        self.file.overwrite_log()
    }

    /// Shrinks a file that was just erased. Any other has no blocks that are known to be zeros.
    fn reclaim(&self, range: Range<u64>) -> io::Result<()> {
        self.check_change(&range)?;
        match self.state.write().erased_length {
            Some(length) if range == (0..self.size) => self.file.set_len(length)?,
            _ => return Ok(()),
        }
        self.file.flush()
    }

    fn limits(&self, purpose: Purpose) -> Vec<String> {
        let mut limits = self.file.limits(purpose);
        let backing_name = self.view().ok().and_then(|view| view.header.backing_name.clone());
        limits.extend(backing_name.map(|name| {
            format!(
                "The backing file {} is not erased: it is never written, and an erased image no \
                 longer refers to it.",
                shown(&name)
            )
        }));
        limits
    }

    fn leftovers(&self, progress: Progress<'_>) -> io::Result<Option<Leftovers>> {
        self.flush()?;
        let state = &mut *self.state.write();
        self.write_tables(state)?;
        container_residue::find(&self.file, &self.header_on_disk()?, progress).map(Some)
    }

    fn change_stamp(&self) -> Option<String> {
        let own = self.file.change_stamp()?;
        match &self.view().ok()?.backing {
            Some(backing) => Some(format!("{own} on {}", backing.change_stamp()?)),
            None => Some(own),
        }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        // Alone, or our own growing of the file could be taken for someone else's.
        let state = self.state.write();
        self.file.check_unchanged()?;
        let backing = &state.view.as_ref().ok_or_else(gone)?.backing;
        backing.as_ref().map_or(Ok(()), |backing| backing.check_unchanged())
    }
}
