//! An image as a store: the guest's view for reads and writes, its files for an erase.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::{RwLock, RwLockWriteGuard};

use super::chain::{self, Survey};
use super::format::{DiskFile, FileRole, Format};
use super::layer::Layer;
use super::layout::{Layout, cannot_open_as};
use super::qcow2::container_residue;
use super::qemu::Stop;
use super::room::Room;
use super::shredder::Shredder;
use super::state::{Erased, State, write_count};
use super::view::View;
use super::{erase, qemu, remarks};
use crate::base::{IoFault, Result};
use crate::finding::{ImageLimit, Limit};
use crate::store::blocks::{check_range, check_writable, span};
use crate::store::device::MediumId;
use crate::store::raw::Raw;
use crate::store::{
    Access, Blocks, Contents, Extent, Leftovers, Origin, Overwrite, OverwriteLog, Progress,
    Purpose, Store, WriteCount, Zeroing,
};

const ONLOOKERS_PATIENCE: Duration = Duration::from_secs(1);
const TURN: Duration = Duration::from_millis(20);
const NO_WITNESSES: &str = "this image is erased in its files and not through the guest's view, \
    and every byte of those files is read back instead";

pub struct Image {
    origin: Origin,
    size: u64,
    access: Access,
    /// Whatever opens or closes the view holds this alone.
    state: RwLock<State>,
    overwrite_log: OverwriteLog,
    stop: Stop,
    /// What the files around it said when it was opened, for when it has moved away from them.
    other_parts: Vec<ImageLimit>,
}

impl Image {
    /// See [`crate::store::open_among`].
    pub fn open(path: &Path, format: Format, access: Access, named: &[MediumId]) -> Result<Self> {
        let top = Layer::open(path, format, access, named)?;
        let is_read = !matches!(access, Access::Inspect | Access::Erase);
        let below = if is_read { chain::open(&top, named)? } else { Vec::new() };
        let survey = if is_read { Survey::of(&top, &below) } else { Survey::under(&top, named) };
        if access.writes() {
            survey.check_apart_from(&top)?;
        }
        for layer in [&top].into_iter().chain(&below) {
            if layer.layout.needs_qemu() && access != Access::Inspect {
                qemu::check_installed(&layer.path)?;
            }
            if is_read {
                layer.check_whole()?;
            }
        }
        let stop = Stop::default();
        if access == Access::Erase {
            erase::check(&top, &stop)?;
        }
        let (origin, size) = (origin(&top, &below, &survey), top.size());
        let view = is_read.then(|| View::open(&top, &below, access.writes(), &stop));
        let view = view.transpose().map_err(|error| cannot_open_as(path, format, &error))?;
        let other_parts = remarks::of_neighbours([&top].into_iter().chain(&below));
        let room = if access.writes() { Room::of(&top.file) } else { Room::default() };
        let state = RwLock::new(State::new(view, top, below, survey, room));
        let overwrite_log = OverwriteLog::default();
        Ok(Self { origin, size, access, state, overwrite_log, stop, other_parts })
    }

    /// A writer that merely waited would hold up every reader behind one slow request.
    fn alone(&self) -> RwLockWriteGuard<'_, State> {
        loop {
            match self.state.try_write_for(TURN) {
                Some(state) => return state,
                None => std::thread::sleep(TURN),
            }
        }
    }

    /// Runs a transfer on `range` of a view that is `writable`, if it needs that.
    fn transfer<T>(
        &self,
        range: &Range<u64>,
        writable: bool,
        run: impl FnOnce(&dyn Blocks) -> io::Result<T>,
    ) -> io::Result<T> {
        check_range(range, self.size)?;
        check_writable(!writable || self.access.writes())?;
        let mut state = self.state.read();
        if state.fit_view(writable).is_none() {
            drop(state);
            let mut alone = self.alone();
            alone.open_view(writable, &self.stop).map_err(|error| match IoFault::of(&error) {
                IoFault::Stopped => error,
                // Trying other sectors would only start QEMU again for each.
                _ => IoFault::Lost.error(error.to_string()),
            })?;
            state = RwLockWriteGuard::downgrade(alone);
        }
        if writable {
            state.renew_content_id()?;
        }
        let view = state.view.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        let done = run(&*view.blocks);
        if writable && state.top.layout.needs_qemu() {
            state.taken_by_qemu.fetch_add(1, SeqCst);
        }
        done
    }

    /// [`Self::transfer`], or `WouldBlock` if the view is being changed, or is yet to be opened.
    fn transfer_now(
        &self,
        range: &Range<u64>,
        writable: bool,
        run: impl FnOnce(&dyn Blocks) -> io::Result<()>,
    ) -> io::Result<()> {
        check_range(range, self.size)?;
        let state = self.state.try_read();
        let view = state.as_ref().and_then(|state| state.fit_view(writable));
        run(view.ok_or(io::ErrorKind::WouldBlock)?)
    }

    fn erase_files(&self, progress: Progress<'_>) -> io::Result<()> {
        let state = &mut *self.state.write();
        IoFault::unless_stopped(progress(0, state.top.file_bytes()))?;
        state.close_view(&self.stop)?;
        state.erased = None;
        state.read_layout(&self.stop)?;
        let shredder = Shredder::new(state.top.file_bytes(), progress, &self.overwrite_log);
        let ended = erase::erase(&state.top, &state.room, &shredder, &self.stop);
        let writes = write_count(&state.top, &[]);
        let accepted = state.read_layout(&self.stop);
        let (length, proof) = (ended?, Some(shredder.proof()?));
        accepted?;
        state.erased = Some(Erased { length, proof, writes: writes? });
        state.lost_writes = None;
        Ok(())
    }
}

fn origin(top: &Layer, below: &[Layer], survey: &Survey) -> Origin {
    let mut origin = Origin {
        format: Some(top.format),
        model: format!("{} image", top.format),
        files: files(top, survey),
        footprint: top.footprint(),
        sector_size: 512,
        physical_sector_size: match &top.layout {
            Layout::SingleFile(image) => image.kept.physical_sector_size(),
            _ => 512,
        },
        ..top.file.origin().clone()
    };
    for other in top.files().skip(1).chain(below.iter().flat_map(Layer::files)).map(Raw::origin) {
        origin.beneath.extend(other.beneath.iter().chain([&other.serial]).cloned());
    }
    origin
}

fn files(top: &Layer, survey: &Survey) -> Vec<DiskFile> {
    [top.listing(FileRole::Image), survey.files.clone()].concat()
}

impl Blocks for Image {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.transfer(&span(offset, buffer), false, |view| view.read_at(buffer, offset))
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.transfer(&span(offset, buffer), false, |view| view.read_back(buffer, offset))
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.transfer(&span(offset, data), true, |view| view.write_at(data, offset))
    }

    fn read_now(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.transfer_now(&span(offset, buffer), false, |view| view.read_now(buffer, offset))
    }

    fn write_now(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.transfer_now(&span(offset, data), true, |view| view.write_now(data, offset))
    }

    fn prefetch(&self, range: Range<u64>) {
        let _ = self.transfer_now(&range, false, |view| {
            view.prefetch(range.clone());
            Ok(())
        });
    }

    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        self.transfer(&range, true, |view| view.write_zeroes(range.clone(), how))
    }

    fn flush(&self) -> io::Result<()> {
        let state = self.state.read();
        if let Some(why) = &state.lost_writes {
            return Err(io::Error::other(format!("earlier writes may be lost: {why}")));
        }
        let taken = state.taken_by_qemu.load(SeqCst);
        match state.view.as_ref().filter(|view| view.writable) {
            Some(view) => view.blocks.flush()?,
            None => state.top.files().try_for_each(Raw::flush)?,
        }
        state.flushed_by_qemu.fetch_max(taken, SeqCst);
        Ok(())
    }

    fn has_unsaved_writes(&self) -> bool {
        let state = self.state.read();
        state.taken_by_qemu.load(SeqCst) > state.flushed_by_qemu.load(SeqCst)
            || state.view.as_ref().is_some_and(|view| view.blocks.has_unsaved_writes())
    }

    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        // QEMU takes seconds to map a large empty image.
        let is_blank = self.state.read().is_blank()?;
        self.transfer(&range, false, |view| match is_blank {
            true => Ok(vec![Extent { range: range.clone(), hole: true }]),
            false => view.extents(range.clone(), limit),
        })
    }
}

impl Store for Image {
    fn origin(&self) -> &Origin {
        &self.origin
    }

    /// An onlooker does not wait for an erase to end.
    fn files(&self) -> Vec<DiskFile> {
        let state = self.state.try_read_for(ONLOOKERS_PATIENCE);
        state.map_or_else(|| self.origin.files.clone(), |state| files(&state.top, &state.survey))
    }

    /// Only the whole range reaches the whole of each file; a part is written as a guest would.
    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        check_range(&range, self.size)?;
        check_writable(self.access.writes())?;
        let whole = range == (0..self.size);
        if whole {
            self.erase_files(progress)?;
        }
        let write = &|data: &[u8], offset| match contents.generator() {
            None => self.write_zeroes(span(offset, data), Zeroing::default()),
            Some(_) => self.write_at(data, offset),
        };
        if !(whole && matches!(contents, Contents::Zeros)) {
            let (total, log) = (range.end - range.start, &self.overwrite_log);
            Overwrite { contents, total, in_flight: 1, progress, write, log }.run_over(range)?;
        }
        self.flush()
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        &self.overwrite_log
    }

    fn uses_page_cache(&self) -> bool {
        let state = self.state.try_read();
        state.is_some_and(|state| !state.layers().any(|layer| layer.layout.needs_qemu()))
    }

    fn why_no_witnesses(&self) -> Option<&'static str> {
        self.state.read().top.layout.needs_qemu().then_some(NO_WITNESSES)
    }

    fn drop_caches(&self) -> io::Result<()> {
        // So that little is left to sync while clients wait. A failure shows again below.
        let _ = self.state.read().fit_view(true).map(Blocks::flush);
        let state = &mut *self.alone();
        // What a dead writer has lost is for its clients to hear. It will not land any more.
        let flushed = state.fit_view(true).map_or(Ok(()), Blocks::flush);
        state.close_view(&self.stop)?;
        flushed.and(state.layers().flat_map(Layer::files).try_for_each(Raw::drop_caches))
    }

    /// Shrinks an image that was just erased. Any other has no blocks that are known to be zeros.
    fn reclaim(&self, range: Range<u64>) -> io::Result<()> {
        check_range(&range, self.size)?;
        let state = &mut *self.state.write();
        if let Some(erased) = state.erased.take_if(|_| range == (0..self.size)) {
            erase::reclaim(&state.top, erased.length)?;
            state.room = Room::of(&state.top.file);
        }
        Ok(())
    }

    fn limits(&self, purpose: Purpose) -> Vec<Limit> {
        let state = self.state.read();
        let mut limits = remarks::of_image(&state.top, &state.survey, purpose);
        // A snapshot may have been taken, or merged, while the disk was served.
        let is_in_place = |layer: &Layer| MediumId::at(&layer.path) == layer.file.origin().medium;
        let other_parts = match state.layers().all(is_in_place) {
            true => remarks::of_neighbours(state.layers()),
            false => self.other_parts.clone(),
        };
        limits.extend(other_parts.into_iter().map(Limit::from));
        let read = state.layers().filter(|_| purpose != Purpose::Erase);
        limits.extend(read.filter_map(remarks::of_last_cluster).map(Limit::from));
        let below = state.below.iter().flat_map(Layer::files).filter(|_| purpose != Purpose::Erase);
        for limit in below.flat_map(Raw::limits_of_reading).map(Limit::from) {
            if !limits.contains(&limit) {
                limits.push(limit);
            }
        }
        limits
    }

    fn leftovers(&self, progress: Progress<'_>) -> io::Result<Option<Leftovers>> {
        let mut held = self.alone();
        let state = &mut *held;
        if state.has_writer() {
            state.close_view(&self.stop)?;
        }
        if let Layout::Qcow2(_) = state.top.layout {
            let (file, data) = (state.top.file.clone(), state.top.data.first().cloned());
            // Clients read on. One that writes spoils the run anyway.
            drop(held);
            return container_residue::find(&file, data.as_deref(), progress).map(Some);
        }
        // Only the erase's own read-back can speak for the other formats, and only once.
        let Some(erased) = &mut state.erased else { return Ok(None) };
        match erased.proof.take() {
            Some(_) if erased.writes != write_count(&state.top, &[])? => {
                Err(io::Error::other("it has changed since it was erased"))
            }
            proof => Ok(proof),
        }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        // Alone, or our own growing of a file could be taken for someone else's.
        let state = self.alone();
        if state.is_qemu_writing() {
            state.top.files().try_for_each(Raw::adopt_size)?;
        }
        state.layers().flat_map(Layer::files).try_for_each(Raw::check_unchanged)?;
        state.layers().try_for_each(|layer| layer.check_headers(None))
    }

    fn writes_by_others(&self) -> io::Result<WriteCount> {
        let state = self.state.read();
        write_count(&state.top, &state.below)
    }

    fn drop_page_caches(&self) -> io::Result<()> {
        Ok(())
    }

    fn reread_partitions(&self) -> io::Result<()> {
        Ok(())
    }

    fn stop_waiting(&self) {
        self.stop.ask();
    }

    fn is_in_memory(&self) -> bool {
        false
    }

    fn device(&self) -> Option<&File> {
        None
    }
}
