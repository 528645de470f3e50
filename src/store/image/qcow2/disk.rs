//! The guest's view of a plain qcow2 image, for many threads at once.

use std::io::{self, ErrorKind::WouldBlock};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};

use super::allocator::Allocator;
use super::cluster_map::Source;
use super::view::View;
use super::writer::{self, Writer};
use crate::store::blocks::{self, check_range, span};
use crate::store::raw::Raw;
use crate::store::{Blocks, Extent, Zeroing};

pub struct Qcow2 {
    size: u64,
    /// Whatever changes the tables holds this alone, but never during a flush's syncs.
    view: RwLock<View>,
    /// Missing until the first write, so that opening changes nothing. Take it before `view`.
    allocator: Mutex<Option<Allocator>>,
    /// There is an allocator, so the image has been found safe to write to.
    is_prepared: AtomicBool,
    /// The tables in memory are ahead of the file's.
    is_ahead: AtomicBool,
}

impl Qcow2 {
    pub fn open(file: Arc<Raw>, backing: Option<Arc<dyn Blocks>>) -> io::Result<Self> {
        let view = View::open(file, backing)?;
        let (allocator, is_prepared, is_ahead) = Default::default();
        Ok(Self { size: view.header.size(), view: view.into(), allocator, is_prepared, is_ahead })
    }

    /// Where `range` lies in the file, if all of it can be written with no change to the tables.
    fn place_to_overwrite(&self, range: &Range<u64>, found: (Source, Range<u64>)) -> Option<u64> {
        let (Source::File { offset, shared: false }, run) = found else { return None };
        (run == *range && self.is_prepared.load(SeqCst)).then_some(offset)
    }

    fn change(&self, change: impl FnOnce(&mut Writer) -> io::Result<()>) -> io::Result<()> {
        let allocator = &mut *self.allocator.lock();
        let view = &mut *self.view.write();
        let allocator = match allocator {
            Some(allocator) => allocator,
            None => allocator.insert(writer::prepare(view)?),
        };
        self.is_prepared.store(true, SeqCst);
        let changed = change(&mut Writer { view, allocator });
        self.is_ahead.store(view.map.has_changes(), SeqCst);
        changed
    }

    fn has_changes(&self, allocator: &Allocator) -> bool {
        self.has_unsaved_writes() || allocator.has_changes()
    }

    /// Zeroes the start of `range`, and says how far it came.
    fn zero_run(&self, range: &Range<u64>, how: Zeroing) -> io::Result<u64> {
        let view = self.view.read();
        let (source, run) = view.map.locate(range)?;
        match source {
            Source::ZeroFlag if !how.allocate => {}
            Source::Unallocated if !how.allocate && view.header.backing_name.is_none() => {}
            Source::File { offset, shared: false } => {
                let (end, length) = (view.file.size(), run.end - run.start);
                view.file.write_zeroes(offset.min(end)..(offset + length).min(end), how)?;
            }
            _ => {
                let has_zero_flag = view.header.fields.version.get() >= 3;
                let cluster = view.header.cluster_bytes();
                let is_hole =
                    view.extents(run.clone(), 1)? == [Extent { range: run.clone(), hole: true }];
                drop(view);
                let start = run.start.next_multiple_of(cluster).min(run.end);
                let whole = start..(run.end / cluster * cluster).max(start);
                if how.allocate {
                    blocks::write_plain_zeros(self, run.clone())?;
                } else if is_hole {
                    // It shows a hole of the backing file.
                } else if has_zero_flag {
                    self.change(|writer| writer.flag_as_zeros(whole.clone()))?;
                    blocks::zero_data(self, run.start..whole.start)?;
                    blocks::zero_data(self, whole.end..run.end)?;
                } else {
                    blocks::zero_data(self, run.clone())?;
                }
            }
        }
        Ok(run.end)
    }
}

impl Blocks for Qcow2 {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(&span(offset, buffer), self.size)?;
        self.view.read().read(Blocks::read_at, buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(&span(offset, buffer), self.size)?;
        self.view.read().read(Blocks::read_back, buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = span(offset, data);
        check_range(&range, self.size)?;
        if data.is_empty() {
            return Ok(());
        }
        let view = self.view.read();
        if let Some(host) = self.place_to_overwrite(&range, view.map.locate(&range)?) {
            return view.file.write_growing(data, host);
        }
        drop(view);
        self.change(|writer| writer.write(data, offset))
    }

    fn read_now(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(&span(offset, buffer), self.size)?;
        self.view.try_read().ok_or(WouldBlock)?.read_now(buffer, offset)
    }

    fn write_now(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = span(offset, data);
        check_range(&range, self.size)?;
        let view = self.view.try_read().filter(|_| !data.is_empty()).ok_or(WouldBlock)?;
        let file = &view.file;
        let host = self.place_to_overwrite(&range, view.map.locate_now(&range)?);
        let inside = host.filter(|host| span(*host, data).end <= file.size());
        file.write_now(data, inside.ok_or(WouldBlock)?)
    }

    fn prefetch(&self, range: Range<u64>) {
        if !range.is_empty() && range.end <= self.size {
            self.view.read().prefetch(range);
        }
    }

    fn write_zeroes(&self, mut range: Range<u64>, how: Zeroing) -> io::Result<()> {
        check_range(&range, self.size)?;
        if how.fast_only && !range.is_empty() {
            let all_hole = self.extents(range.clone(), 1)? == [Extent { range, hole: true }];
            let nothing_to_do = all_hole && !how.allocate;
            return if nothing_to_do { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) };
        }
        if !self.is_prepared.load(SeqCst) {
            self.change(|_| Ok(()))?;
        }
        while !range.is_empty() {
            range.start = self.zero_run(&range, how)?;
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let mut held = self.allocator.lock();
        let file = self.view.read().file.clone();
        let Some(allocator) = held.as_mut().filter(|it| self.has_changes(it)) else {
            drop(held);
            return file.flush();
        };
        writer::commit(allocator, &file, || {
            self.view.write().map.write_changes().map(|()| self.is_ahead.store(false, SeqCst))
        })
    }

    fn has_unsaved_writes(&self) -> bool {
        self.is_ahead.load(SeqCst)
    }

    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        check_range(&range, self.size)?;
        if range.is_empty() {
            return Ok(vec![Extent { range, hole: false }]);
        }
        self.view.read().extents(range, limit)
    }
}

impl Drop for Qcow2 {
    fn drop(&mut self) {
        let has_changes = self.allocator.lock().as_ref().is_some_and(|it| self.has_changes(it));
        if has_changes && let Err(error) = self.flush() {
            tracing::warn!("the last writes to a qcow2 image were lost: {error}");
        }
    }
}
