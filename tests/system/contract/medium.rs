//! The bytes beneath every disk, and their own record of what was done to them.
//!
//! The test serves them over NBD, far below anything that nullproof opens. It can therefore change
//! a sector behind every cache, and hold a run still at an exact request.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::support::MARKER;

/// The size of every disk.
pub const SECTORS: usize = 6144;
pub const MIDDLE: usize = SECTORS / 2;
/// Too many sectors to be read along with the witnesses or a header.
const SECOND_MIB: Range<usize> = 2048..4096;
const ZEROS: [u8; 512] = [0; 512];

/// What a disk's sector holds at first. It names the disk and the address, so that it can be found
/// beneath any format and file system.
fn marked_sector(disk: &str, lba: usize) -> Vec<u8> {
    let mut sector = [MARKER, format!(" {disk} {lba} ").as_bytes()].concat();
    sector.resize(512, b'.');
    sector
}

/// All the sectors of `disk`, and of `other`, while they have their marks.
pub static MARKED_DISKS: LazyLock<[Vec<u8>; 2]> = LazyLock::new(|| {
    ["disk", "other"]
        .map(|name| Vec::from_iter((0..SECTORS).map(|lba| marked_sector(name, lba))).concat())
});

/// Where each of a disk's sectors is in `bytes`, counted in sectors.
pub fn find_sectors(bytes: &[u8], disk: &str) -> Vec<usize> {
    let marked = bytes.chunks(512).zip(0..).filter(|(sector, _)| sector.starts_with(MARKER));
    let places: HashMap<_, _> = marked.map(|(sector, place)| (&sector[..48], place)).collect();
    (0..SECTORS).map(|lba| places[&marked_sector(disk, lba)[..48]]).collect()
}

/// The same for the first sector of `disk` alone.
pub fn first_sector(bytes: &[u8]) -> usize {
    bytes.chunks(512).position(|sector| sector == &MARKED_DISKS[0][..512]).unwrap()
}

/// A point in a run, as the medium sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    /// The first write, which is a witness where those are planted.
    FirstWrite,
    /// The middle sector has been overwritten with zeros.
    Erasing,
    /// The middle sector and its neighbours have been read, and were zeros.
    ReadingBack,
}

/// What the medium got for the disk's sectors.
#[derive(Clone, Default)]
pub struct Record {
    pub zeros_written: u64,
    /// Sectors that were written with anything but zeros.
    pub data_written: u64,
    /// Sectors that were written on the other disk.
    pub other_written: u64,
    /// For each sector: whether it was read after it was last written.
    pub is_read: Vec<bool>,
}

impl Record {
    pub fn is_unwritten(&self) -> bool {
        self.zeros_written + self.data_written == 0
    }
}

/// A file system with the files of both disks, and where their sectors are in it.
#[derive(Clone)]
pub struct Layout {
    pub bytes: Vec<u8>,
    pub disk: Vec<usize>,
    pub other: Vec<usize>,
}

#[derive(Clone, Copy)]
enum Owner {
    Disk(usize),
    Other,
}

struct State {
    layout: Layout,
    /// For each sector of the layout.
    owners: Vec<Option<Owner>>,
    record: Record,
    stuck: Option<usize>,
    hang_at: Option<Moment>,
    is_hanging: bool,
}

pub struct Medium {
    state: Mutex<State>,
    changed: Condvar,
}

impl Medium {
    pub fn new(layout: Layout) -> Self {
        let mut owners = vec![None; layout.bytes.len() / 512];
        for lba in 0..SECTORS {
            owners[layout.disk[lba]] = Some(Owner::Disk(lba));
            owners[layout.other[lba]] = Some(Owner::Other);
        }
        let record = Record::default();
        let state = State { layout, owners, record, stuck: None, hang_at: None, is_hanging: false };
        let medium = Self { state: Mutex::new(state), changed: Condvar::new() };
        medium.forget();
        medium
    }

    /// Gives both disks their marks, or zeros.
    pub fn fill(&self, is_marked: bool) {
        let mut state = self.state.lock();
        let Layout { bytes, disk, other } = &mut state.layout;
        for (marks, places) in MARKED_DISKS.iter().zip([disk, other]) {
            for (mark, place) in marks.chunks(512).zip(places) {
                bytes[*place * 512..][..512].copy_from_slice(if is_marked { mark } else { &ZEROS });
            }
        }
        state.stuck = None;
    }

    /// From now on this sector holds its mark, whatever is written to it.
    pub fn leave_residue(&self, lba: usize) {
        let mut state = self.state.lock();
        state.stuck = Some(lba);
        state.restore_stuck();
    }

    /// Starts the record afresh.
    pub fn forget(&self) {
        self.state.lock().record = Record { is_read: vec![false; SECTORS], ..Record::default() };
    }

    pub fn record(&self) -> Record {
        self.state.lock().record.clone()
    }

    /// Whether any of the disk's sectors still holds its mark.
    pub fn has_marks(&self) -> bool {
        let state = self.state.lock();
        (0..SECTORS).any(|lba| state.sector(lba).starts_with(MARKER))
    }

    /// The request that brings this moment is carried out. Neither it nor any later one is
    /// answered until [`Self::resume`].
    pub fn hang_at(&self, moment: Moment) {
        self.state.lock().hang_at = Some(moment);
    }

    pub fn hangs_within(&self, time: Duration) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| !state.is_hanging, time);
        state.is_hanging
    }

    pub fn resume(&self) {
        let mut state = self.state.lock();
        (state.hang_at, state.is_hanging) = (None, false);
        self.changed.notify_all();
    }

    /// Answers one NBD client until it leaves.
    pub fn serve(&self, mut client: UnixStream) -> io::Result<()> {
        const CAN_FLUSH: u32 = 0b101;
        const REPLY_MAGIC_AND_NO_ERROR: [u8; 8] = [0x67, 0x44, 0x66, 0x98, 0, 0, 0, 0];
        let size = self.state.lock().layout.bytes.len() as u64;
        nbd::server::oldstyle_header(&mut client, size, CAN_FLUSH)?;
        loop {
            let mut request = [0; 28];
            client.read_exact(&mut request)?;
            let offset = u64::from_be_bytes(request[16..24].try_into().unwrap()) as usize;
            let length = u32::from_be_bytes(request[24..].try_into().unwrap()) as usize;
            let (mut state, range) = (self.state.lock(), offset..offset + length);
            let mut reply = [&REPLY_MAGIC_AND_NO_ERROR, &request[8..16]].concat();
            match request[7] {
                0 => reply.extend_from_slice(state.read(range)),
                1 => {
                    client.read_exact(&mut state.layout.bytes[range.clone()])?;
                    state.note_write(range);
                }
                3 => {}
                _ => return Ok(()),
            }
            if state.hang_at.is_some_and(|moment| state.has_reached(moment)) {
                state.is_hanging = true;
                self.changed.notify_all();
                self.changed.wait_while(&mut state, |state| state.is_hanging);
            }
            drop(state);
            client.write_all(&reply)?;
        }
    }
}

impl State {
    fn sector(&self, lba: usize) -> &[u8] {
        &self.layout.bytes[self.layout.disk[lba] * 512..][..512]
    }

    fn read(&mut self, range: Range<usize>) -> &[u8] {
        for place in range.start / 512..range.end / 512 {
            if let Some(Owner::Disk(lba)) = self.owners[place] {
                self.record.is_read[lba] = true;
            }
        }
        &self.layout.bytes[range]
    }

    fn note_write(&mut self, range: Range<usize>) {
        for place in range.start / 512..range.end.div_ceil(512) {
            match self.owners[place] {
                Some(Owner::Disk(lba)) => {
                    let is_zeros = self.sector(lba) == ZEROS;
                    self.record.zeros_written += u64::from(is_zeros);
                    self.record.data_written += u64::from(!is_zeros);
                    self.record.is_read[lba] = false;
                }
                Some(Owner::Other) => self.record.other_written += 1,
                None => {}
            }
        }
        self.restore_stuck();
    }

    fn restore_stuck(&mut self) {
        if let Some(lba) = self.stuck {
            let place = self.layout.disk[lba];
            self.layout.bytes[place * 512..][..512].copy_from_slice(&marked_sector("disk", lba));
        }
    }

    fn has_reached(&self, moment: Moment) -> bool {
        match moment {
            Moment::FirstWrite => !self.record.is_unwritten(),
            Moment::Erasing => self.sector(MIDDLE) == ZEROS,
            Moment::ReadingBack => {
                self.sector(MIDDLE) == ZEROS && !self.record.is_read[SECOND_MIB].contains(&false)
            }
        }
    }
}
