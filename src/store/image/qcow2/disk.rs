//! The guest's view of a plain qcow2 image, for many threads at once.

use std::io::{self, ErrorKind::WouldBlock};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use super::allocator::Allocator;
use super::cluster_map::Source;
use super::view::View;
use super::writer::{self, Writer};
use crate::store::blocks::{self, check_range, span};
use crate::store::raw::Raw;
use crate::store::{Blocks, Extent, Zeroing};

pub struct Qcow2 {
    size: u64,
    /// Whatever changes the tables holds this alone.
    state: RwLock<State>,
}

struct State {
    view: View,
    /// Missing until the first write, so that opening changes nothing.
    allocator: Option<Allocator>,
}

impl State {
    /// Where `range` lies in the file, if all of it can be written with no change to the tables.
    fn place_to_overwrite(&self, range: &Range<u64>, found: (Source, Range<u64>)) -> Option<u64> {
        let (Source::File { offset, shared: false }, run) = found else { return None };
        (run == *range && self.allocator.is_some()).then_some(offset)
    }

    fn has_changes(&self) -> bool {
        self.view.map.has_changes() || self.allocator.as_ref().is_some_and(Allocator::has_changes)
    }
}

impl Qcow2 {
    pub fn open(file: Arc<Raw>, backing: Option<Arc<dyn Blocks>>) -> io::Result<Self> {
        let view = View::open(file, backing)?;
        Ok(Self { size: view.header.size(), state: RwLock::new(State { view, allocator: None }) })
    }

    fn change(&self, change: impl FnOnce(&mut Writer) -> io::Result<()>) -> io::Result<()> {
        let State { view, allocator } = &mut *self.state.write();
        let allocator = match allocator {
            Some(allocator) => allocator,
            None => allocator.insert(writer::prepare(view)?),
        };
        change(&mut Writer { view, allocator })
    }

    /// Zeroes the start of `range`, and says how far it came.
    fn zero_run(&self, range: &Range<u64>, how: Zeroing) -> io::Result<u64> {
        let state = self.state.read();
        let view = &state.view;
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
                drop(state);
                match how.allocate || !has_zero_flag {
                    true => blocks::write_plain_zeros(self, run.clone())?,
                    false => self.change(|writer| writer.flag_as_zeros(run.clone()))?,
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
        self.state.read().view.read(Blocks::read_at, buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(&span(offset, buffer), self.size)?;
        self.state.read().view.read(Blocks::read_back, buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = span(offset, data);
        check_range(&range, self.size)?;
        if data.is_empty() {
            return Ok(());
        }
        let state = self.state.read();
        if let Some(host) = state.place_to_overwrite(&range, state.view.map.locate(&range)?) {
            return state.view.file.write_growing(data, host);
        }
        drop(state);
        self.change(|writer| writer.write(data, offset))
    }

    fn read_now(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        check_range(&span(offset, buffer), self.size)?;
        self.state.try_read().ok_or(WouldBlock)?.view.read_now(buffer, offset)
    }

    fn write_now(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = span(offset, data);
        check_range(&range, self.size)?;
        let state = self.state.try_read().filter(|_| !data.is_empty()).ok_or(WouldBlock)?;
        let file = &state.view.file;
        let host = state.place_to_overwrite(&range, state.view.map.locate_now(&range)?);
        let inside = host.filter(|host| span(*host, data).end <= file.size());
        file.write_now(data, inside.ok_or(WouldBlock)?)
    }

    fn prefetch(&self, range: Range<u64>) {
        if !range.is_empty() && range.end <= self.size {
            self.state.read().view.prefetch(range);
        }
    }

    fn write_zeroes(&self, mut range: Range<u64>, how: Zeroing) -> io::Result<()> {
        check_range(&range, self.size)?;
        if how.fast_only && !range.is_empty() {
            let all_hole = self.extents(range.clone(), 1)? == [Extent { range, hole: true }];
            let nothing_to_do = all_hole && !how.allocate;
            return if nothing_to_do { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) };
        }
        if self.state.read().allocator.is_none() {
            self.change(|_| Ok(()))?;
        }
        while !range.is_empty() {
            range.start = self.zero_run(&range, how)?;
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        let (has_changes, file) = {
            let state = self.state.read();
            (state.has_changes(), state.view.file.clone())
        };
        if has_changes { self.change(|writer| writer.commit()) } else { file.flush() }
    }

    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        check_range(&range, self.size)?;
        if range.is_empty() {
            return Ok(vec![Extent { range, hole: false }]);
        }
        self.state.read().view.extents(range, limit)
    }
}

impl Drop for Qcow2 {
    fn drop(&mut self) {
        if self.state.get_mut().has_changes()
            && let Err(error) = self.flush()
        {
            tracing::warn!("the last writes to a qcow2 image were lost: {error}");
        }
    }
}
