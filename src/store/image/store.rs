//! An image as a store: the guest's view for reads and writes, its files for an erase.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{RwLock, RwLockWriteGuard};

use super::chain::{self, Survey};
use super::format::{DiskFile, FileRole, Format};
use super::layer::Layer;
use super::layout::{Layout, cannot_open_as};
use super::qcow2::container_residue;
use super::shredder::Shredder;
use super::{erase, qemu, remarks, view};
use crate::base::{IoFault, Result};
use crate::finding::Limit;
use crate::store::blocks::{check_range, check_writable, span};
use crate::store::device::MediumId;
use crate::store::raw::Raw;
use crate::store::{
    Access, Blocks, Contents, Extent, Leftovers, Origin, Overwrite, OverwriteLog, Progress,
    Purpose, Store, WriteCount, Zeroing,
};

const ONLOOKERS_PATIENCE: Duration = Duration::from_secs(1);
const NO_WITNESSES: &str = "this image is erased in its files and not through the guest's view, \
    and every byte of those files is read back instead";

pub struct Image {
    origin: Origin,
    size: u64,
    access: Access,
    /// Whatever opens or closes the view holds this alone.
    state: RwLock<State>,
    overwrite_log: OverwriteLog,
}

struct State {
    /// Opened when it is needed. It closes before the files do.
    view: Option<View>,
    top: Layer,
    /// Empty for an erase or an inspection, whatever `survey` lists.
    below: Vec<Layer>,
    survey: Survey,
    /// From an erase until the next write.
    erased: Option<Erased>,
}

struct View {
    blocks: Arc<dyn Blocks>,
    writable: bool,
}

struct Erased {
    /// What the image's own file needs.
    length: u64,
    /// What was read back, and the files' stamp at the end of that.
    proof: Option<(Leftovers, Option<String>)>,
}

impl Image {
    /// See [`crate::store::open_among`].
    pub fn open(path: &Path, format: Format, access: Access, named: &[MediumId]) -> Result<Self> {
        let top = Layer::open(path, format, access, named)?;
        let survey = Survey::under(&top, named);
        if access.writes() {
            survey.check_apart_from(&top)?;
        }
        let is_read = matches!(access, Access::Read | Access::Write);
        let below = if is_read { chain::open(&top, named)? } else { Vec::new() };
        for layer in [&top].into_iter().chain(&below) {
            if layer.layout.needs_qemu() && access != Access::Inspect {
                qemu::check_installed(&layer.path)?;
            }
        }
        if access == Access::Erase {
            erase::check(&top)?;
        }
        let (origin, size) = (origin(&top, &below, &survey), top.size());
        let mut state = State { view: None, top, below, survey, erased: None };
        if is_read {
            let opened = state.open_view(access.writes());
            opened.map_err(|error| cannot_open_as(path, format, &error))?;
        }
        let (state, overwrite_log) = (RwLock::new(state), OverwriteLog::default());
        Ok(Self { origin, size, access, state, overwrite_log })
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
        loop {
            if let Some(view) = state.fit_view(writable) {
                return run(view);
            }
            drop(state);
            let mut alone = self.state.write();
            // Trying other sectors would only start QEMU again for each.
            alone.open_view(writable).map_err(|error| IoFault::Lost.error(error.to_string()))?;
            state = RwLockWriteGuard::downgrade(alone);
        }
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
        // Writes that cannot be flushed were about to be destroyed anyway.
        state.discard_view()?;
        state.read_layout()?;
        let shredder = Shredder::new(state.top.file_bytes(), progress, &self.overwrite_log);
        let ended = erase::erase(&state.top, &shredder);
        let accepted = state.read_layout();
        let length = ended?;
        accepted?;
        state.erased = Some(Erased { length, proof: Some((shredder.proof(), state.stamp())) });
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
        physical_sector_size: 512,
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

impl State {
    fn fit_view(&self, writable: bool) -> Option<&dyn Blocks> {
        self.view.as_ref().filter(|view| view.writable || !writable).map(|view| &*view.blocks)
    }

    fn open_view(&mut self, writable: bool) -> io::Result<()> {
        if self.fit_view(writable).is_none() {
            self.view = None;
            self.erased.take_if(|_| writable);
            self.view =
                Some(View { blocks: view::open(&self.top, &self.below, writable)?, writable });
        }
        Ok(())
    }

    /// Puts every write in the files and ends whatever could make more, so that the next read
    /// starts from the medium.
    fn stop_writing(&mut self) -> io::Result<()> {
        let Some(view) = self.fit_view(true) else { return Ok(()) };
        view.flush()?;
        self.discard_view()
    }

    fn discard_view(&mut self) -> io::Result<()> {
        let qemu_wrote = self.is_qemu_writing();
        (self.view, self.erased) = (None, None);
        if qemu_wrote { self.top.files().try_for_each(Raw::adopt_size) } else { Ok(()) }
    }

    /// Whether the files have just read back as an image made empty, with no room for data.
    fn is_blank(&self) -> bool {
        self.erased.is_some() && self.top.layout.is_erased_to_bare_tables()
    }

    fn is_qemu_writing(&self) -> bool {
        self.fit_view(true).is_some() && self.top.layout.needs_qemu()
    }

    /// Reads the header again, and lets go of backing files that it no longer names.
    fn read_layout(&mut self) -> io::Result<()> {
        let top = &mut self.top;
        let layout = Layout::read(&*top.file, &top.path, top.format)
            .map_err(|error| IoFault::Lost.error(error.cause()))?;
        let is_same = layout.data_names() == top.layout.data_names()
            && layout.size(top.file.size()) == top.size();
        if !is_same {
            return Err(IoFault::Lost.error("the image's header was changed by something else"));
        }
        if layout.backing().is_none() {
            (self.below, self.survey) = Default::default();
        }
        top.layout = layout;
        Ok(())
    }

    fn layers(&self) -> impl Iterator<Item = &Layer> {
        [&self.top].into_iter().chain(&self.below)
    }

    fn stamp(&self) -> Option<String> {
        let files = self.layers().flat_map(Layer::files);
        Some(files.map(Raw::change_stamp).collect::<Option<Vec<_>>>()?.join(" on "))
    }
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
        match state.fit_view(true) {
            Some(view) => view.flush(),
            None => state.top.files().try_for_each(Raw::flush),
        }
    }

    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        // QEMU takes seconds to map a large empty image.
        let is_blank = self.state.read().is_blank();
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
        let write = &|data: &[u8], offset| match contents {
            Contents::Zeros => self.write_zeroes(span(offset, data), Zeroing::default()),
            Contents::Generated(_) => self.write_at(data, offset),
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
        let state = &mut *self.state.write();
        state.stop_writing()?;
        state.top.files().try_for_each(Raw::drop_caches)
    }

    /// Shrinks an image that was just erased. Any other has no blocks that are known to be zeros.
    fn reclaim(&self, range: Range<u64>) -> io::Result<()> {
        check_range(&range, self.size)?;
        let state = &mut *self.state.write();
        match state.erased.take_if(|_| range == (0..self.size)) {
            Some(erased) => erase::reclaim(&state.top, erased.length),
            None => Ok(()),
        }
    }

    fn limits(&self, purpose: Purpose) -> Vec<Limit> {
        let state = self.state.read();
        let mut limits = remarks::of_image(&state.top, &state.survey, purpose);
        let below = state.below.iter().flat_map(Layer::files).filter(|_| purpose != Purpose::Erase);
        for limit in below.flat_map(Raw::limits_of_reading).map(Limit::from) {
            if !limits.contains(&limit) {
                limits.push(limit);
            }
        }
        limits
    }

    fn leftovers(&self, progress: Progress<'_>) -> io::Result<Option<Leftovers>> {
        let state = &mut *self.state.write();
        state.stop_writing()?;
        if let Layout::Qcow2(_) = state.top.layout {
            let data = state.top.files().nth(1);
            return container_residue::find(&state.top.file, data, progress).map(Some);
        }
        // Only the erase's own read-back can speak for the other formats, and only once.
        match state.erased.as_mut().and_then(|erased| erased.proof.take()) {
            Some((_, stamp)) if stamp != state.stamp() => {
                Err(io::Error::other("it has changed since it was erased"))
            }
            proof => Ok(proof.map(|(found, _)| found)),
        }
    }

    fn check_unchanged(&self) -> io::Result<()> {
        // Alone, or our own growing of a file could be taken for someone else's.
        let state = self.state.write();
        if state.is_qemu_writing() {
            state.top.files().try_for_each(Raw::adopt_size)?;
        }
        state.layers().flat_map(Layer::files).try_for_each(Raw::check_unchanged)
    }

    fn writes_by_others(&self) -> io::Result<WriteCount> {
        let state = self.state.read();
        let mut others = state.layers().flat_map(Layer::files).skip(1);
        let top = state.top.file.writes_by_others()?;
        others.try_fold(top, |all, file| Ok(all.and(file.writes_by_others()?)))
    }

    fn drop_page_caches(&self) -> io::Result<()> {
        Ok(())
    }

    fn reread_partitions(&self) -> io::Result<()> {
        Ok(())
    }

    fn stop_waiting(&self) {}

    fn is_in_memory(&self) -> bool {
        false
    }

    fn device(&self) -> Option<&File> {
        None
    }
}
