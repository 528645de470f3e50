//! What changes while an image is open: its files, and the guest's view that comes and goes on them.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::chain::Survey;
use super::layer::Layer;
use super::layout::Layout;
use super::qemu::Stop;
use super::room::Room;
use super::view::View;
use super::vmdk_descriptor::Descriptor;
use crate::base::IoFault;
use crate::store::raw::Raw;
use crate::store::{Blocks, Leftovers, Store, WriteCount};

pub struct State {
    /// Opened when it is needed. It closes before the files do.
    pub view: Option<View>,
    pub top: Layer,
    /// Empty for an erase or an inspection, whatever `survey` lists.
    pub below: Vec<Layer>,
    pub survey: Survey,
    pub room: Room,
    /// From an erase until the next write.
    pub erased: Option<Erased>,
    /// Why writes that were taken may not be in the files. It fails every flush until an erase.
    pub lost_writes: Option<String>,
    has_new_content_id: AtomicBool,
    /// How many writes QEMU has taken, and how many of those it has flushed.
    pub taken_by_qemu: AtomicU64,
    pub flushed_by_qemu: AtomicU64,
}

pub struct Erased {
    /// What the image's own file needs.
    pub length: u64,
    /// What was read back. It speaks only once.
    pub proof: Option<Leftovers>,
    /// As of the end of that read-back.
    pub writes: WriteCount,
}

impl State {
    pub fn new(
        view: Option<View>,
        top: Layer,
        below: Vec<Layer>,
        survey: Survey,
        room: Room,
    ) -> Self {
        Self {
            view,
            top,
            below,
            survey,
            room,
            erased: None,
            lost_writes: None,
            has_new_content_id: false.into(),
            taken_by_qemu: 0.into(),
            flushed_by_qemu: 0.into(),
        }
    }

    pub fn fit_view(&self, writable: bool) -> Option<&dyn Blocks> {
        let is_fit = |view: &&View| (view.writable || !writable) && !view.is_lost();
        self.view.as_ref().filter(is_fit).map(|view| &*view.blocks)
    }

    pub fn open_view(&mut self, writable: bool, stop: &Stop) -> io::Result<()> {
        if self.fit_view(writable).is_some() {
            return Ok(());
        }
        if self.view.as_ref().is_some_and(View::is_lost) {
            tracing::warn!("starting qemu-nbd again for {}", self.top.file.origin().location);
        }
        // Only a writer mends what a dead one has left open.
        let writable = writable || self.has_writer();
        self.end_view(stop)?;
        self.erased.take_if(|_| writable);
        self.layers().try_for_each(|layer| layer.check_headers((!writable).then_some(stop)))?;
        self.view = Some(View::open(&self.top, &self.below, writable, stop)?);
        Ok(())
    }

    /// Puts every write in the files and forgets every table, so that the next read starts from
    /// the medium.
    pub fn close_view(&mut self, stop: &Stop) -> io::Result<()> {
        if self.has_writer()
            && let Err(error) = self.open_view(true, stop)
        {
            // Whatever keeps it from being mended also shows when the image is next read.
            IoFault::unless_stopped(IoFault::of(&error) != IoFault::Stopped)?;
        }
        self.end_view(stop)
    }

    fn end_view(&mut self, stop: &Stop) -> io::Result<()> {
        let qemu_wrote = self.is_qemu_writing();
        match self.view.as_ref().filter(|view| view.writable).map(|view| view.blocks.flush()) {
            Some(Err(error)) if IoFault::of(&error) == IoFault::Stopped => return Err(error),
            Some(Err(error)) => self.lost_writes = Some(error.to_string()),
            _ => {}
        }
        let closed = self.view.take().map_or(Ok(()), |view| view.close(stop));
        if qemu_wrote {
            self.top.files().try_for_each(Raw::adopt_size)?;
        }
        closed
    }

    /// QEMU does this only to its copy of a descriptor.
    pub fn renew_content_id(&self) -> io::Result<()> {
        let is_due = matches!(self.top.layout, Layout::Descriptor(_));
        if is_due && !self.has_new_content_id.swap(true, SeqCst) {
            let renewed = Descriptor::renew_content_id(&*self.top.file);
            return renewed.inspect_err(|_| self.has_new_content_id.store(false, SeqCst));
        }
        Ok(())
    }

    /// Whether the files have just read back as an image made empty, with no room for data.
    pub fn is_blank(&self) -> io::Result<bool> {
        let Some(Erased { proof: Some(_), writes, .. }) = &self.erased else { return Ok(false) };
        Ok(self.top.layout.is_erased_to_bare_tables() && *writes == write_count(&self.top, &[])?)
    }

    pub fn has_writer(&self) -> bool {
        self.view.as_ref().is_some_and(|view| view.writable)
    }

    pub fn is_qemu_writing(&self) -> bool {
        self.has_writer() && self.top.layout.needs_qemu()
    }

    /// Reads the header again for an erase, and lets go of backing files that it no longer names.
    pub fn read_layout(&mut self, stop: &Stop) -> io::Result<()> {
        let top = &mut self.top;
        let layout = Layout::read(&top.file, &top.path, top.format, stop)
            .map_err(|error| IoFault::Lost.error(error.cause()))?;
        let is_same = layout.data_names() == top.layout.data_names()
            && layout.size(top.file.size()) == top.size()
            && layout.backing().is_none_or(|now| Some(now) == top.layout.backing());
        if !is_same {
            return Err(top.header_changed());
        }
        if layout.backing().is_none() {
            (self.below, self.survey) = Default::default();
        }
        top.layout = layout;
        Ok(())
    }

    pub fn layers(&self) -> impl Iterator<Item = &Layer> {
        [&self.top].into_iter().chain(&self.below)
    }
}

pub fn write_count(top: &Layer, below: &[Layer]) -> io::Result<WriteCount> {
    let mut others = top.files().skip(1).chain(below.iter().flat_map(Layer::files));
    others.try_fold(top.file.writes_by_others()?, |all, file| Ok(all.and(file.writes_by_others()?)))
}
