//! An encrypted image as a store. A sector that is all zeros in the file was never written, and
//! reads as zeros: no ciphertext looks like that.

use std::fs::File;
use std::io::{self, ErrorKind::WouldBlock};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::RwLock;

use super::contents;
use super::key::{Key, KeyFacts, Record, Secret};
use super::label::Label;
use super::xts::{SECTOR, Xts};
use crate::base::units::{self, MIB};
use crate::base::{Error, IoFault, Result};
use crate::finding::{KeyCopy, Limit};
use crate::store::blocks::{
    EXTENT_BATCH, check_range, check_writable, is_zeros, pieces, span, write_plain_zeros,
};
use crate::store::device::claim::shown;
use crate::store::device::file_system::free_bytes;
use crate::store::raw::{Raw, Read};
use crate::store::{
    Access, Blocks, Contents, DiskFile, Extent, FileRole, Format, Leftovers, MediumId, Origin,
    OverwriteLog, Progress, Purpose, Store, WriteCount, Zeroing, image,
};

const SECTOR_BYTES: u64 = SECTOR as u64;
/// What a file system is to have left once an image has been filled.
const SPARE_BYTES: u64 = 256 * MIB;

pub struct Encrypted {
    file: Raw,
    path: PathBuf,
    origin: Origin,
    access: Access,
    /// Held alone to change the key, or part of a sector.
    state: RwLock<State>,
}

/// A sector as a backup of the image has it, and what it is known to hold.
struct Witness {
    offset: u64,
    sealed: Vec<u8>,
    plain: Vec<u8>,
}

struct State {
    key: Key,
    cipher: Xts,
    /// The file has changed since we last closed it: by another program, or before a kill.
    is_touched: bool,
}

impl Encrypted {
    pub(super) fn new(file: Raw, path: PathBuf, key: Key, secret: &Secret, access: Access) -> Self {
        let origin = Origin {
            format: Some(Format::Encrypted),
            model: "encrypted image".into(),
            files: vec![image::listing(&file, FileRole::Image)],
            ..file.origin().clone()
        };
        let is_touched = key.record.closed_at.is_some_and(|then| Some(then) != changed_at(&file));
        let state = RwLock::new(State { key, cipher: Xts::new(secret), is_touched });
        Self { file, path, origin, access, state }
    }

    /// Its key, or the oldest that an unfinished erase has left. A copy of any of them counts.
    pub fn key(&self) -> KeyFacts {
        let key = &self.state.read().key;
        key.record.earlier.iter().rev().fold(key.facts(), |later, id| {
            match Key::open(&key.folder, id, Access::Inspect).map(|it| it.facts()) {
                Ok(it) => KeyFacts {
                    exported: it.exported || later.exported,
                    copy: it.copy.or(later.copy),
                    ..it
                },
                Err(_) => KeyFacts { copy: later.copy.or(Some(KeyCopy::Copied)), ..later },
            }
        })
    }

    /// What its key's folder has on record of that key.
    pub fn key_record(&self) -> Record {
        self.state.read().key.record.clone()
    }

    /// Whether another program may have written to the file.
    pub fn is_touched(&self) -> bool {
        self.state.read().is_touched
    }

    /// For an image that was restored or moved.
    pub fn adopt_key(&self) -> io::Result<()> {
        self.state.write().key.belongs_to(&self.file, &self.path)
    }

    /// Refuses to destroy a key that another file may be meant to keep, or that cannot be replaced.
    pub fn check_key_may_go(&self) -> Result<()> {
        let (key, name) = (&self.state.read().key, shown(&self.path));
        let last = Path::new(&key.record.image);
        let is_restored_there = || {
            let label = File::open(last).and_then(|it| Label::on(&it)).ok().flatten();
            label.or_else(|| Label::beside(last).ok()?).is_some_and(|it| it.key == key.id)
        };
        let has_successor =
            last.is_file() && MediumId::at(last) != self.origin.medium && is_restored_there();
        if key.record.image_serial != self.origin.serial || has_successor {
            return Err(Error::refused(
                format!("{name} may be a spare copy of the disk that was at {}", shown(last)),
                "to destroy the key of all its copies, add this one to a server first; to erase \
                 this file alone, pass --format raw",
            ));
        }
        key.check_replaceable().map_err(|error| {
            let cause = format!("cannot replace the key in {}: {error}", shown(&key.folder));
            Error::refused(cause, "put the key folder back, make it writable, or free some space")
        })
    }

    /// As far as a sample shows.
    pub fn has_plain_text(&self) -> io::Result<bool> {
        contents::has_plain_text(&self.file)
    }

    /// Gives the key away, once that is on record.
    pub fn export_key(&self) -> io::Result<Secret> {
        let key = &mut self.state.write().key;
        let secret = key.secret().map_err(io::Error::other)?;
        key.tell_original(|record| record.exported = true);
        key.update(|record| record.exported = true).map(|()| secret)
    }

    /// Encrypts the zeros of every unwritten sector, which other programs would read as noise.
    pub fn fill(&self, go_on: &dyn Fn() -> bool) -> io::Result<()> {
        check_writable(self.access.writes())?;
        let needed = self.size().saturating_sub(self.file.file().metadata()?.blocks() * 512);
        let spare = SPARE_BYTES.min(needed);
        if free_bytes(self.file.file()).is_none_or(|free| free < needed.saturating_add(spare)) {
            let why = format!("its file system has no room for {} more", units::bytes(needed));
            return Err(IoFault::NoRoom.error(why));
        }
        for piece in pieces(0..self.size(), MIB) {
            IoFault::unless_stopped(go_on())?;
            let (state, mut bytes) = (self.state.write(), zeros(&piece));
            self.file.read_at(&mut bytes, piece.start)?;
            for run in runs_of(&bytes, true) {
                let at = piece.start + run.start as u64;
                state.cipher.encrypt(&mut bytes[run.clone()], at);
                self.file.write_at(&bytes[run], at)?;
            }
        }
        self.flush()
    }

    /// Has `empty` make the file read as zeros, gives the disk a fresh key, and destroys the old.
    /// Says how many of the `witnesses`, which are sectors, can be decrypted even so.
    ///
    /// Whenever it is killed, the label names a key that the file can be read with, and that key
    /// lists any that are yet to be destroyed.
    pub fn change_key(
        &self,
        witnesses: &[u64],
        empty: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<usize> {
        let backup = self.backup_of(witnesses)?;
        let (folder, earlier) = {
            let key = &self.state.read().key;
            (key.folder.clone(), [&key.record.earlier[..], std::slice::from_ref(&key.id)].concat())
        };
        let fresh = Key::create(&folder, &self.origin, earlier.clone())?;
        if let Err(error) = empty() {
            return fresh.remove().and(Err(error));
        }
        let state = &mut *self.state.write();
        let cipher = Xts::new(&*fresh.secret().map_err(io::Error::other)?);
        let labelled = Label::new(&fresh.id, &folder).store(self.file.file(), &self.path);
        // Half a label counts, so whatever is written from here on must be under its key.
        let on_file = Label::on(self.file.file()).ok().flatten();
        if labelled.is_err() && on_file.is_none_or(|label| label.key != fresh.id) {
            return labelled.map(|()| witnesses.len());
        }
        let old = std::mem::replace(state, State { key: fresh, cipher, is_touched: false }).key;
        labelled?;
        // One that is gone from its folder has been reported as a copy.
        let left = earlier.iter().filter(|id| **id != old.id);
        let left = left.filter(|id| Key::open(&folder, id, Access::Inspect).is_ok());
        let left = left.map(|id| Key::open(&folder, id, Access::Erase).map_err(io::Error::other));
        let mut doomed = left.collect::<io::Result<Vec<_>>>()?;
        doomed.push(old);
        let mut remains = vec![state.key.secret().map_err(io::Error::other)?];
        for key in &doomed {
            remains.extend(key.overwrite()?);
        }
        let opens = |witness: &&Witness| {
            remains.iter().any(|secret| {
                let mut tried = witness.sealed.clone();
                Xts::new(secret).decrypt(&mut tried, witness.offset);
                tried == witness.plain
            })
        };
        let survivors = backup.iter().filter(opens).count();
        if survivors == 0 {
            if !remains[1..].iter().all(|secret| is_zeros(&**secret)) {
                return Err(io::Error::other("the old key's file does not read back as zeros"));
            }
            state.key.update(|record| record.earlier.clear())?;
            doomed.into_iter().try_for_each(Key::remove)?;
        }
        Ok(survivors)
    }

    fn backup_of(&self, sectors: &[u64]) -> io::Result<Vec<Witness>> {
        let copy = |offset| {
            let (mut sealed, mut plain) = (vec![0; SECTOR], vec![0; SECTOR]);
            self.file.read_back(&mut sealed, offset).and(self.read_back(&mut plain, offset))?;
            Ok(Witness { offset, sealed, plain })
        };
        sectors.iter().map(|sector| copy(sector * SECTOR_BYTES)).collect()
    }

    fn read(&self, cipher: &Xts, read: Read, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let range = span(offset, buffer);
        check_range(&range, self.size())?;
        let whole = widened(&range);
        if whole != range {
            let mut sectors = zeros(&whole);
            self.read(cipher, read, &mut sectors, whole.start)?;
            buffer.copy_from_slice(&sectors[(offset - whole.start) as usize..][..buffer.len()]);
            return Ok(());
        }
        read(&self.file, buffer, offset)?;
        for run in runs_of(buffer, false) {
            cipher.decrypt(&mut buffer[run.clone()], offset + run.start as u64);
        }
        Ok(())
    }

    fn write_within_sectors(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let (cipher, whole) = (&self.state.write().cipher, widened(&span(offset, data)));
        let mut sectors = zeros(&whole);
        let last = sectors.len() - SECTOR;
        for at in [0, last] {
            self.read(cipher, Raw::read_at, &mut sectors[at..][..SECTOR], whole.start + at as u64)?;
        }
        sectors[(offset - whole.start) as usize..][..data.len()].copy_from_slice(data);
        cipher.encrypt(&mut sectors, whole.start);
        self.file.write_at(&sectors, whole.start)
    }

    /// By encrypted zeros. A hole stays one, unless the range is to be allocated.
    fn zero_by_writing(&self, mut range: Range<u64>, how: Zeroing) -> io::Result<()> {
        while !range.is_empty() {
            for Extent { range: run, hole } in self.extents(range.clone(), EXTENT_BATCH)? {
                range.start = run.end;
                if !hole || how.allocate {
                    write_plain_zeros(self, run)?;
                }
            }
        }
        Ok(())
    }
}

impl Drop for Encrypted {
    fn drop(&mut self) {
        let State { key, is_touched, .. } = self.state.get_mut();
        if self.access.writes() && !*is_touched {
            // Without it, the next erase overwrites the file as well.
            let _ = key.update(|record| record.closed_at = changed_at(&self.file));
        }
    }
}

fn changed_at(file: &Raw) -> Option<(i64, i64)> {
    file.file().metadata().ok().map(|it| (it.mtime(), it.mtime_nsec()))
}

fn zeros(range: &Range<u64>) -> Vec<u8> {
    vec![0; (range.end - range.start) as usize]
}

fn widened(range: &Range<u64>) -> Range<u64> {
    range.start / SECTOR_BYTES * SECTOR_BYTES..range.end.next_multiple_of(SECTOR_BYTES)
}

/// The runs of sectors in `bytes` that are `blank`, or are not.
fn runs_of(bytes: &[u8], blank: bool) -> Vec<Range<usize>> {
    let mut runs = Vec::<Range<usize>>::new();
    for (sector, at) in bytes.chunks(SECTOR).zip((0..).step_by(SECTOR)) {
        match runs.last_mut() {
            _ if is_zeros(sector) != blank => {}
            Some(last) if last.end == at => last.end += SECTOR,
            _ => runs.push(at..at + SECTOR),
        }
    }
    runs
}

fn sealed(cipher: &Xts, data: &[u8], offset: u64) -> Vec<u8> {
    let mut sectors = data.to_vec();
    cipher.encrypt(&mut sectors, offset);
    sectors
}

impl Blocks for Encrypted {
    fn size(&self) -> u64 {
        self.file.size()
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(&self.state.read().cipher, Raw::read_at, buffer, offset)
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(&self.state.read().cipher, Raw::read_back, buffer, offset)
    }

    fn read_now(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(&self.state.try_read().ok_or(WouldBlock)?.cipher, Raw::read_now, buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = span(offset, data);
        check_range(&range, self.size())?;
        if widened(&range) != range && !data.is_empty() {
            return self.write_within_sectors(data, offset);
        }
        let state = self.state.read();
        self.file.write_at(&sealed(&state.cipher, data, offset), offset)
    }

    fn write_now(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let range = span(offset, data);
        check_range(&range, self.size())?;
        let is_quick = self.is_in_memory() && widened(&range) == range;
        let state = is_quick.then(|| self.state.try_read()).flatten().ok_or(WouldBlock)?;
        self.file.write_now(&sealed(&state.cipher, data, offset), offset)
    }

    fn prefetch(&self, range: Range<u64>) {
        self.file.prefetch(range);
    }

    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        check_range(&range, self.size())?;
        let start = range.start.next_multiple_of(SECTOR_BYTES).min(range.end);
        let inner = start..(range.end / SECTOR_BYTES * SECTOR_BYTES).max(start);
        let state = self.state.read();
        // Other programs would read a blank sector as noise.
        let may_blank = !state.key.record.exported;
        if how.fast_only && !(may_blank && inner == range) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        if !may_blank {
            drop(state);
            return self.zero_by_writing(range, how);
        }
        self.file.write_zeroes(inner.clone(), how)?;
        drop(state);
        self.zero_by_writing(range.start..inner.start, how)?;
        self.zero_by_writing(inner.end..range.end, how)
    }

    fn flush(&self) -> io::Result<()> {
        self.file.flush()
    }

    fn extents(&self, range: Range<u64>, limit: usize) -> io::Result<Vec<Extent>> {
        self.file.extents(range, limit)
    }
}

impl Store for Encrypted {
    fn origin(&self) -> &Origin {
        &self.origin
    }

    fn files(&self) -> Vec<DiskFile> {
        self.origin.files.clone()
    }

    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        if widened(&range) != range {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "it would split a sector"));
        }
        let Some(generate) = contents.generator() else {
            return self.file.overwrite(range, contents, progress);
        };
        let state = self.state.read();
        let seal = |offset, buffer: &mut [u8]| {
            generate(offset, buffer);
            state.cipher.encrypt(buffer, offset);
        };
        self.file.overwrite(range, Contents::Generated(&seal), progress)
    }

    fn overwrite_log(&self) -> &OverwriteLog {
        self.file.overwrite_log()
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.file.drop_caches()
    }

    fn drop_page_caches(&self) -> io::Result<()> {
        self.file.drop_page_caches()
    }

    fn reread_partitions(&self) -> io::Result<()> {
        Ok(())
    }

    fn stop_waiting(&self) {}

    fn is_in_memory(&self) -> bool {
        self.file.is_in_memory()
    }

    fn uses_page_cache(&self) -> bool {
        true
    }

    fn why_no_witnesses(&self) -> Option<&'static str> {
        None
    }

    fn reclaim(&self, range: Range<u64>) -> io::Result<()> {
        self.file.reclaim(range)
    }

    fn limits(&self, purpose: Purpose) -> Vec<Limit> {
        self.file.limits(purpose)
    }

    fn leftovers(&self, _: Progress<'_>) -> io::Result<Option<Leftovers>> {
        Ok(None)
    }

    fn writes_by_others(&self) -> io::Result<WriteCount> {
        self.file.writes_by_others()
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.file.check_unchanged()?;
        self.state.read().key.check_in_place()
    }

    fn device(&self) -> Option<&File> {
        None
    }
}
