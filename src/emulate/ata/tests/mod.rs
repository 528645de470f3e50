//! A bench that drives an emulated drive through its public face only.

mod capacity;
mod faults;
mod identify;
mod media;
mod persistent_state;
mod profiles;
mod sanitize;
mod security;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use parking_lot::Mutex;

use super::{Profile, Settings, in_memory};
use crate::drive::ata::{COMMAND_TIMEOUT, Drive};
use crate::finding::{Limit, StorageLimit};
use crate::store::{
    Blocks, Contents, DiskFile, Extent, Leftovers, Memory, Origin, Progress, Store, WriteCount,
    Zeroing,
};
use crate::wire::ata::{
    BLOCK, Command, Credential, Dco, Identify, Password, PasswordBlock, Registers, Sanitize,
    SanitizeStatus, Security, Width,
};

const SECTORS: u64 = 100;
const DATA: u8 = 0xD7;
const OK: Registers = Registers::OK;
const ABORTED: Registers = Registers::ABORTED;
const STATUS: Command = Command::Sanitize(Sanitize::Status { clear_failure: false });

fn user(text: &str) -> PasswordBlock {
    PasswordBlock::new(&Credential { password: Password::parse(text).unwrap(), master: false })
}

fn master(text: &str) -> PasswordBlock {
    let credential = Credential { password: Password::parse(text).unwrap(), master: true };
    PasswordBlock { master_identifier: 1, ..PasswordBlock::new(&credential) }
}

fn marked_memory() -> Arc<Memory> {
    Memory::new(vec![DATA; SECTORS as usize * 512])
}

fn hiding(profile: Profile, hpa: u64, dco: u64) -> Settings {
    Settings { profile, hpa, dco, ..Settings::default() }
}

fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting");
        std::thread::sleep(Duration::from_millis(1));
    }
}

struct Bench(Arc<dyn Drive>);

impl Bench {
    fn new(settings: &Settings) -> Self {
        Self::over(marked_memory(), settings)
    }

    fn over(store: Arc<dyn Store>, settings: &Settings) -> Self {
        Self(in_memory(store, settings).unwrap())
    }

    fn of(profile: Profile) -> Self {
        Self::new(&hiding(profile, 0, 0))
    }

    fn try_send(&self, command: Command, data: &mut [u8]) -> io::Result<Registers> {
        self.0.execute(&command, data, COMMAND_TIMEOUT)
    }

    /// Sends zeros with a command that takes data.
    fn send(&self, command: Command) -> Registers {
        let bytes = command.transfer(self.0.traits().origin.sector_size).bytes();
        self.try_send(command, &mut vec![0; bytes]).unwrap()
    }

    fn send_password(&self, command: Command, block: &PasswordBlock) -> Registers {
        self.try_send(command, &mut *block.encode()).unwrap()
    }

    fn fetch(&self, command: Command) -> [u8; BLOCK] {
        let mut block = [0; BLOCK];
        assert_eq!(self.try_send(command, &mut block).unwrap(), OK);
        block
    }

    fn identify(&self) -> Identify {
        Identify::decode(&self.fetch(Command::Identify)).unwrap()
    }

    fn security(&self) -> Security {
        self.identify().security()
    }

    fn set_password(&self, block: &PasswordBlock) {
        assert_eq!(self.send_password(Command::SetPassword, block), OK);
    }

    fn cycle(&self) {
        self.0.power_cycle().unwrap();
    }

    fn lock(&self, block: &PasswordBlock) {
        self.set_password(block);
        self.cycle();
    }

    fn unlock(&self, block: &PasswordBlock) -> Registers {
        self.send_password(Command::Unlock, block)
    }

    fn erase(&self, block: &PasswordBlock) -> Registers {
        self.send(Command::ErasePrepare);
        self.send_password(Command::EraseUnit, block)
    }

    /// Sets a user password and erases with it.
    fn secure_erase(&self, enhanced: bool) -> Registers {
        self.set_password(&user("u"));
        self.erase(&PasswordBlock { enhanced, ..user("u") })
    }

    fn format(&self) -> Registers {
        self.send(Command::ErasePrepare);
        self.send(Command::FormatUnit)
    }

    /// Runs a SANITIZE to its end, and gives the last answer to a status command.
    fn sanitize(&self, action: Sanitize) -> Registers {
        assert!(self.send(Command::Sanitize(action)).succeeded());
        self.await_sanitize()
    }

    fn await_sanitize(&self) -> Registers {
        wait_until(|| SanitizeStatus::decode(&self.send(STATUS)).running.is_none());
        self.send(STATUS)
    }

    fn set_max(&self, width: Width, sectors: u64, persistent: bool) -> Registers {
        self.send(Command::ReadNativeMax(width));
        self.send(Command::SetMax { width, last_lba: sectors - 1, persistent })
    }

    fn dco_set(&self, sectors: u64) -> Registers {
        let mut block = Dco { last_lba: sectors - 1, features: 0 }.encode();
        self.try_send(Command::DcoSet, &mut block).unwrap()
    }

    /// The store's bytes, whatever the drive hides.
    fn medium(&self) -> Vec<u8> {
        let store = self.0.store();
        let mut bytes = vec![0; store.size() as usize];
        store.read_at(&mut bytes, 0).unwrap();
        bytes
    }

    /// Asserts that these 512-byte sectors hold their old data and that all others are zeros.
    #[track_caller]
    fn assert_left(&self, sectors: impl IntoIterator<Item = u64>) {
        let medium = self.medium();
        let dirty = (0..).zip(medium.chunks(512)).filter(|(_, it)| it.iter().any(|b| *b != 0));
        let left: Vec<u64> = dirty
            .inspect(|(lba, it)| assert!(it.iter().all(|b| *b == DATA), "sector {lba} changed"))
            .map(|(lba, _)| lba)
            .collect();
        assert_eq!(left, Vec::from_iter(sectors));
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Mood {
    Working,
    /// Overwrites stay a quarter done.
    Stalled,
    Failing(io::ErrorKind),
    /// Reads fail, and the store claims this size.
    Hollow(u64),
}

/// A store that can be made to stall or fail.
struct Moody {
    inner: Arc<dyn Store>,
    mood: Mutex<Mood>,
}

impl Moody {
    fn new(inner: Arc<dyn Store>, mood: Mood) -> Arc<Self> {
        Arc::new(Self { inner, mood: Mutex::new(mood) })
    }

    fn mood(&self) -> Mood {
        *self.mood.lock()
    }
}

impl Blocks for Moody {
    fn size(&self) -> u64 {
        if let Mood::Hollow(size) = self.mood() { size } else { self.inner.size() }
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match self.mood() {
            Mood::Hollow(_) => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => self.inner.read_at(buffer, offset),
        }
    }

    fn read_back(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.inner.write_at(data, offset)
    }

    fn write_zeroes(&self, range: Range<u64>, how: Zeroing) -> io::Result<()> {
        self.inner.write_zeroes(range, how)
    }

    fn flush(&self) -> io::Result<()> {
        self.inner.flush()
    }

    fn extents(&self, range: Range<u64>, _: usize) -> io::Result<Vec<Extent>> {
        Ok(vec![Extent { range, hole: matches!(self.mood(), Mood::Hollow(_)) }])
    }
}

impl Store for Moody {
    fn origin(&self) -> &Origin {
        self.inner.origin()
    }

    fn overwrite(&self, range: Range<u64>, with: Contents<'_>, go: Progress<'_>) -> io::Result<()> {
        wait_until(|| self.mood() != Mood::Stalled || !go(1, 4));
        match self.mood() {
            Mood::Stalled => Err(io::ErrorKind::Interrupted.into()),
            Mood::Failing(kind) => Err(kind.into()),
            _ => self.inner.overwrite(range, with, go),
        }
    }

    fn overwrite_log(&self) -> &crate::store::OverwriteLog {
        self.inner.overwrite_log()
    }

    fn reclaim(&self, range: Range<u64>) -> io::Result<()> {
        self.inner.reclaim(range)
    }

    fn limits(&self, _: crate::store::Purpose) -> Vec<Limit> {
        Vec::new()
    }

    fn files(&self) -> Vec<DiskFile> {
        self.origin().files.clone()
    }

    fn drop_caches(&self) -> io::Result<()> {
        self.flush()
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

    fn uses_page_cache(&self) -> bool {
        false
    }

    fn why_no_witnesses(&self) -> Option<&'static str> {
        None
    }

    fn leftovers(&self, _: Progress<'_>) -> io::Result<Option<Leftovers>> {
        Ok(None)
    }

    fn writes_by_others(&self) -> io::Result<WriteCount> {
        Ok(WriteCount::Unobservable(StorageLimit::WritesUnseen("nothing counts them").into()))
    }

    fn check_unchanged(&self) -> io::Result<()> {
        Ok(())
    }

    fn device(&self) -> Option<&File> {
        None
    }
}

fn all_profiles() -> impl Iterator<Item = Profile> {
    Profile::value_variants().iter().copied()
}

fn hollow(sectors: u64, settings: &Settings) -> Bench {
    Bench::over(Moody::new(marked_memory(), Mood::Hollow(sectors * 512)), settings)
}
