//! A remote export as blocks that many threads read and write at once.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use super::connection::Connection;
use super::exchange::{Answer, Connections, Operation, Route, TICK};
use super::handshake::{Description, Handshake, refusal};
use super::stream::Peer;
use super::uri::Uri;
use crate::base::units::{GIB, MIB};
use crate::base::{IoFault, parallel};
use crate::store::blocks::{self, check_range, pieces, span};
use crate::store::overwrite::Overwrite;
use crate::store::{Access, Blocks, Contents, Extent, OverwriteLog, Progress, Zeroing};
use crate::wire::nbd::option::flag;
use crate::wire::nbd::reply::{Code, Descriptor};
use crate::wire::nbd::request::Chore;

const CONNECTIONS: usize = 4;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(15);
/// A server at its limit of clients leaves a further one waiting, and says nothing.
const FURTHER_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
/// Well under the usual limit.
const MAX_REQUEST_BYTES: u64 = MIB;
const MAX_STATUS_BYTES: u64 = 2 * GIB;
/// From a sector to the largest minimum that the protocol allows.
const BLOCK_SIZES: [u64; 8] = [512, 1024, 2048, 4096, 8192, 16384, 32768, 65536];
/// The length of a witness.
const SECTOR: usize = 512;
const WRITERS: u64 = 16;
/// Bounds the memory of an allocation map. Past it, the rest of the export counts as allocated.
const MAX_RUNS: usize = 1 << 20;

pub struct Client {
    connections: Connections,
    description: Description,
    /// How to connect again, if a place at the server was left free for that.
    further: Option<(Peer, Handshake)>,
    route: Route,
    writable: bool,
    /// Requests start and end at multiples of this, or at the end of the export.
    block: u64,
    /// A power of two, and no less than `block`.
    longest: AtomicU64,
    /// A write of part of a block reads the rest first, and takes this for itself meanwhile.
    writing: RwLock<()>,
}

impl Client {
    /// For a server of our own, which has only one disk.
    pub fn connect(uri: &Uri, writable: bool) -> io::Result<Self> {
        let client = Self::with_connections(uri, writable, CONNECTIONS, false)?;
        Ok(if writable { client } else { Self { route: Route::Any, ..client } })
    }

    /// Someone else's address may lead to two disks, and no test rules that out: the second may be
    /// an overlay on the first. So all data goes over the first connection. An erase's further
    /// ones only compare its witnesses.
    pub(super) fn connect_to_remote(uri: &Uri, access: Access) -> io::Result<Self> {
        let most = if access.writes() { CONNECTIONS } else { 1 };
        let client = Self::with_connections(uri, access.writes(), most, access != Access::Inspect)?;
        // Disks that differ already are found before anything is written.
        if access == Access::Erase
            && client.connections.all.len() > 1
            && let Err(error) = client.read_over_each(&mut [0; SECTOR], 0)
            && IoFault::of(&error) == IoFault::Lost
            && client.check().is_ok()
        {
            return Err(refusal(&error.to_string(), "name one server, and stop its other clients"));
        }
        Ok(client)
    }

    /// All of them are made now. One made later might reach another disk at the same address.
    /// With `leaves_room`, the last that is let in is given up again, for [`Self::present_size`].
    fn with_connections(
        uri: &Uri,
        writable: bool,
        most: usize,
        leaves_room: bool,
    ) -> io::Result<Self> {
        let (handshake, began) = (Handshake::new(uri)?, Instant::now());
        let (peer, socket) = Peer::find(&uri.address, HANDSHAKE_TIMEOUT)?;
        let (stream, description) = handshake.run(socket)?;
        let timeout = (2 * began.elapsed()).clamp(FURTHER_HANDSHAKE_TIMEOUT, HANDSHAKE_TIMEOUT);
        let allows_several = description.has(flag::MULTI_CONN);
        let wanted = if allows_several { most + usize::from(leaves_room) } else { 1 };
        let mut connections = Connections::default();
        connections.whole_reads = description.has(flag::DONT_FRAGMENT);
        let shared = connections.shared.clone();
        connections.all.push(Connection::start(stream, description.allocation, &shared)?);
        let mut others = Vec::new();
        for _ in 1..wanted {
            let Ok((stream, found)) = peer.connect(timeout).and_then(|it| handshake.run(it)) else {
                break;
            };
            if let Some(difference) = description.differs_from(&found) {
                return Err(refusal(
                    &format!("two connections found disks of different {difference}"),
                    "name one server, not a load balancer; or wait until it has finished changing",
                ));
            }
            others.push((stream, found.allocation));
        }
        let further = others.pop_if(|_| leaves_room).map(|(spare, _)| {
            drop(Connection::start(spare, None, &Default::default()));
            (peer, handshake)
        });
        for (stream, allocation) in others {
            connections.all.push(Connection::start(stream, allocation, &shared)?);
        }
        let mut client = Self {
            connections,
            description,
            further,
            route: Route::Only(0),
            writable,
            block: 1,
            longest: MAX_REQUEST_BYTES.into(),
            writing: RwLock::default(),
        };
        match client.description.block_sizes {
            Some(sizes) => {
                client.block = sizes.minimum.into();
                client.longest = MAX_REQUEST_BYTES.min(1 << sizes.maximum.ilog2()).into();
            }
            None => client.block = client.probe_block_size(),
        }
        Ok(client)
    }

    /// The smallest read that a server takes which has not told its limits.
    fn probe_block_size(&self) -> u64 {
        let is_taken = |block: &u64| {
            let mut probe = vec![0; self.size().min(*block) as usize];
            let parts = pieces(span(0, &probe), *block);
            let mut read = Operation::Read(&mut probe);
            let answer = self.connections.exchange(&mut read, 0, parts, self.route);
            !answer.is_ok_and(|answer| is_rejected(&answer, Code::Invalid))
        };
        BLOCK_SIZES.into_iter().find(is_taken).unwrap_or(BLOCK_SIZES[0])
    }

    pub fn is_read_only(&self) -> bool {
        self.description.has(flag::READ_ONLY)
    }

    pub(super) fn description(&self) -> &Description {
        &self.description
    }

    /// Fails once the connection is lost.
    pub fn check(&self) -> io::Result<()> {
        self.connections.shared.pending.check()
    }

    /// The size that the server tells a new client, if it takes one. A connection keeps its first.
    pub(super) fn present_size(&self) -> io::Result<Option<u64>> {
        let Some((peer, handshake)) = self.further.clone() else { return Ok(None) };
        let ((found, answer), began) = (mpsc::channel(), Instant::now());
        let ask = move || {
            let (stream, export) = handshake.run(peer.connect(FURTHER_HANDSHAKE_TIMEOUT)?)?;
            drop(Connection::start(stream, None, &Default::default()));
            found.send(export.size).map_err(io::Error::other)
        };
        std::thread::Builder::new().name("nbd-size".into()).spawn(ask)?;
        while began.elapsed() < HANDSHAKE_TIMEOUT {
            match answer.recv_timeout(TICK) {
                Err(RecvTimeoutError::Timeout) => {
                    self.connections.shared.pending.check_patience(began, began)?;
                }
                answer => return Ok(answer.ok()),
            }
        }
        Ok(None)
    }

    /// See [`crate::store::Store::stop_waiting`].
    pub fn stop_waiting(&self) {
        self.connections.shared.pending.stop_waiting();
    }

    /// See [`crate::store::Store::overwrite`]. Zeros go only where the server has allocated
    /// storage, so that an erase does not fill a thin pool.
    pub fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
        log: &OverwriteLog,
    ) -> io::Result<()> {
        check_range(&range, self.size())?;
        blocks::check_writable(self.writable && !self.is_read_only())?;
        let runs = match contents.skips_holes() {
            true => self.allocated(range, progress)?,
            false => vec![range],
        };
        let total = runs.iter().map(|run| run.end - run.start).sum();
        // A server that still answers reads there has shut only that part, so the rest goes on.
        let write = &|data: &[u8], at| match self.write_at(data, at) {
            Err(error)
                if IoFault::of(&error) == IoFault::Shut && self.read_at(&mut [0], at).is_ok() =>
            {
                Err(IoFault::Media { at: None }.error(error.to_string()))
            }
            written => written,
        };
        Overwrite { contents, total, in_flight: WRITERS, progress, write, log }
            .run(Box::new(runs.into_iter().map(Ok)))?;
        self.flush().map_err(IoFault::of_last_flush)
    }

    /// The runs of `range` that are not known to be holes.
    fn allocated(&self, range: Range<u64>, progress: Progress<'_>) -> io::Result<Vec<Range<u64>>> {
        // A server's map may lag behind writes that are still in its cache.
        if self.description.allocation.is_none() || self.flush().is_err() {
            return Ok(vec![range]);
        }
        let (mut runs, mut rest) = (Vec::new(), range.clone());
        while !rest.is_empty() && runs.len() < MAX_RUNS {
            IoFault::unless_stopped(progress(0, range.end - range.start))?;
            for extent in self.extents(rest.clone(), MAX_RUNS)? {
                rest.start = extent.range.end;
                runs.extend((!extent.hole).then_some(extent.range));
            }
        }
        runs.push(rest);
        Ok(runs)
    }

    /// [`Blocks::extents`], with the caller's rule for what counts as a hole.
    pub fn map(
        &self,
        range: Range<u64>,
        limit: usize,
        is_hole: fn(&Descriptor) -> bool,
    ) -> io::Result<Vec<Extent>> {
        check_range(&range, self.size())?;
        if self.description.allocation.is_none() || range.is_empty() {
            return Ok(vec![Extent { range, hole: false }]);
        }
        let mut asked = self.widened(&range);
        asked.end = asked.end.min(asked.start.saturating_add(MAX_STATUS_BYTES));
        let clip = |offset: u64| offset.clamp(range.start, range.end.min(asked.end));
        let only_one = limit <= 1 && asked.start == range.start;
        let answer = self.chore(Chore::BlockStatus { only_one }, asked.clone())?;
        let (mut extents, mut at) = (Vec::new(), asked.start);
        for described in answer.unwrap_or_default() {
            let end = at.saturating_add(described.length.into());
            Extent::append(&mut extents, clip(at)..clip(end), is_hole(&described));
            at = end;
        }
        // What the server cannot describe is data.
        if extents.is_empty() {
            extents.push(Extent { range: range.start..clip(asked.end), hole: false });
        }
        extents.truncate(limit.max(1));
        Ok(extents)
    }

    /// The whole blocks around `range`.
    fn widened(&self, range: &Range<u64>) -> Range<u64> {
        let end = range.end.next_multiple_of(self.block).min(self.size());
        range.start / self.block * self.block..end
    }

    /// Fails unless every connection gives the same sector. An erase's witnesses thus show a second
    /// disk, which still holds its data.
    fn read_over_each(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let read_over = |&index: &usize| {
            let mut sector = [0; SECTOR];
            self.read(&mut sector, offset, Route::Only(index)).map(|()| sector)
        };
        let each = Vec::from_iter(0..self.connections.all.len());
        let copies = parallel::map_at_once(&each, read_over);
        let copies = copies.into_iter().collect::<io::Result<Vec<_>>>()?;
        buffer.copy_from_slice(&copies[0]);
        if copies.iter().any(|copy| copy != buffer) {
            return Err(IoFault::Lost.error(format!(
                "two connections give different data at byte {offset}, so the address leads to \
                 more than one disk, or another client writes"
            )));
        }
        Ok(())
    }

    fn read(&self, buffer: &mut [u8], offset: u64, route: Route) -> io::Result<()> {
        let range = span(offset, buffer);
        check_range(&range, self.size())?;
        let blocks = self.widened(&range);
        if blocks == range {
            return self.transfer(Operation::Read(buffer), &blocks, route);
        }
        let around = self.fetch(&blocks, route)?;
        buffer.copy_from_slice(&around[(offset - blocks.start) as usize..][..buffer.len()]);
        Ok(())
    }

    fn fetch(&self, blocks: &Range<u64>, route: Route) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (blocks.end - blocks.start) as usize];
        self.transfer(Operation::Read(&mut bytes), blocks, route).map(|()| bytes)
    }

    /// A server that has not told its limits shows them by the requests that it turns down. Any
    /// server may find a read too long to answer in one chunk (the protocol's `NBD_CMD_FLAG_DF`).
    fn transfer(
        &self,
        mut operation: Operation,
        blocks: &Range<u64>,
        route: Route,
    ) -> io::Result<()> {
        let mut longest = self.longest.load(Relaxed);
        loop {
            let parts = pieces(blocks.clone(), longest);
            let answer = self.connections.exchange(&mut operation, blocks.start, parts, route)?;
            let tried = longest.min(blocks.end - blocks.start);
            let may_be_too_long = is_rejected(&answer, Code::Overflow)
                || self.description.block_sizes.is_none() && is_rejected(&answer, Code::Invalid);
            if may_be_too_long && tried > self.block {
                longest = tried.next_power_of_two() / 2;
                continue;
            }
            answer?;
            // Only now is it known that the length was the trouble.
            self.longest.fetch_min(longest, Relaxed);
            return Ok(());
        }
    }

    fn chore(&self, chore: Chore, range: Range<u64>) -> io::Result<Answer> {
        self.connections.exchange(
            &mut Operation::Chore(chore),
            0,
            std::iter::once(range),
            self.route,
        )
    }
}

fn is_rejected(answer: &Answer, code: Code) -> bool {
    answer.as_ref().is_err_and(|rejection| rejection.failure.code == code)
}

impl Blocks for Client {
    fn size(&self) -> u64 {
        self.description.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(buffer, offset, self.route)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if self.writable && buffer.len() == SECTOR {
            return self.read_over_each(buffer, offset);
        }
        self.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = span(offset, data);
        check_range(&range, self.size())?;
        blocks::check_writable(self.writable && !self.is_read_only())?;
        let blocks = self.widened(&range);
        if blocks == range {
            let _with_others = self.writing.read();
            return self.transfer(Operation::Write(data), &blocks, self.route);
        }
        let _alone = self.writing.write();
        let mut around = self.fetch(&blocks, self.route)?;
        around[(offset - blocks.start) as usize..][..data.len()].copy_from_slice(data);
        self.transfer(Operation::Write(&around), &blocks, self.route)
    }

    /// Sends real zeros: a server may answer trim and write-zeroes by only unmapping. Holes stay.
    fn write_zeroes(&self, mut range: Range<u64>, how: Zeroing) -> io::Result<()> {
        check_range(&range, self.size())?;
        blocks::check_writable(self.writable)?;
        if how.fast_only {
            return Err(io::ErrorKind::Unsupported.into());
        }
        if how.allocate {
            return blocks::write_plain_zeros(self, range);
        }
        while !range.is_empty() {
            for extent in self.extents(range.clone(), MAX_RUNS)? {
                range.start = extent.range.end;
                if !extent.hole {
                    blocks::zero_data(self, extent.range)?;
                }
            }
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        if self.writable && self.description.has(flag::FLUSH) {
            self.chore(Chore::Flush, 0..0)??;
        }
        self.check().and_then(|()| self.connections.shared.pending.check_flushes())
    }

    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        self.map(range, limit, Descriptor::is_hole)
    }
}
