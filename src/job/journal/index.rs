//! Finds the journals that name some serials. A batch has a journal for each of its disks, and each
//! disk looks many times. So a large folder is read once, and the kernel then tells what changes.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

use super::stored::{Stored, may_lie_anywhere, serial_of, serials_in};
use crate::base::{durable, text};
use crate::report::json_files_in;
use crate::store::MediumId;

/// Reading this many journals costs less than a watch does.
const FEW: usize = 8;
/// The file systems that only this kernel changes, so that inotify(7) misses nothing: ext4, XFS,
/// Btrfs, F2FS, ZFS, FAT, exFAT, tmpfs, ramfs and overlayfs.
const LOCAL: [u32; 10] = [
    0xEF53,
    0x5846_5342,
    0x9123_683E,
    0xF2F5_2010,
    0x2FC1_2FC1,
    0x4D44,
    0x2011_BAB0,
    0x0102_1994,
    0x8584_58F6,
    0x794C_7630,
];

static WATCHED: Mutex<Option<(Watch, Index)>> = Mutex::new(None);

/// The journals in `folder` that may be about any of `serials`, as they are now. It fails if one of
/// those cannot be read.
pub fn naming<'a>(
    folder: &Path,
    serials: impl Iterator<Item = &'a str>,
) -> io::Result<Vec<(PathBuf, Stored)>> {
    let mut watched = WATCHED.lock();
    let current = watched.take().and_then(|(watch, mut index)| {
        watch.changes_in(folder)?.into_iter().for_each(|path| index.update(path));
        Some((watch, index))
    });
    let (watch, mut index) = match current {
        Some((watch, index)) => (Some(watch), index),
        None => Index::of(folder)?,
    };
    std::mem::take(&mut index.unread).into_iter().for_each(|path| index.update(path));
    let keys = serials.map(|serial| Some(text::file_name_part(serial))).chain([None]);
    let paths: BTreeSet<_> =
        keys.filter_map(|it| index.paths.get(&it)).flatten().cloned().collect();
    *watched = watch.map(|watch| (watch, index));
    drop(watched);
    let read = |path: PathBuf| Stored::read(&path).map(|it| Some((path, it?))).transpose();
    paths.into_iter().filter_map(read).collect()
}

/// A serial as it is spelt in a file's name, or `None` for any serial.
type Key = Option<String>;

#[derive(Default)]
struct Index {
    paths: BTreeMap<Key, BTreeSet<PathBuf>>,
    keys: BTreeMap<PathBuf, Vec<Key>>,
    /// These are known by their names alone, and are tried again each time.
    unread: BTreeSet<PathBuf>,
}

impl Index {
    fn of(folder: &Path) -> io::Result<(Option<Watch>, Self)> {
        let (mut paths, mut index) = (json_files_in(folder)?, Self::default());
        let watch = (paths.len() > FEW).then(|| Watch::on(folder)).flatten();
        if watch.is_some() {
            // For what came before the watch.
            paths = json_files_in(folder)?;
        }
        paths.into_iter().for_each(|path| index.update(path));
        Ok((watch, index))
    }

    fn update(&mut self, path: PathBuf) {
        self.unread.remove(&path);
        for key in self.keys.remove(&path).into_iter().flatten() {
            if self.paths.get_mut(&key).is_some_and(|it| it.remove(&path) && it.is_empty()) {
                self.paths.remove(&key);
            }
        }
        let mut keys = vec![Some(serial_of(&path).into())];
        match Stored::load(&path) {
            Ok(None) => return,
            Ok(Some(stored)) => {
                let serials = stored.subject.iter().flat_map(|it| serials_in(&it.footprint));
                keys.extend(serials.map(|serial| Some(text::file_name_part(serial))));
                keys.extend(stored.lay_anywhere.then_some(None));
            }
            Err(error) if durable::is_damage(&error) => {
                keys.extend(may_lie_anywhere(&path).then_some(None));
            }
            // The next try may well show that it binds any disk.
            Err(_) => {
                keys.push(None);
                self.unread.insert(path.clone());
            }
        }
        for key in &keys {
            self.paths.entry(key.clone()).or_default().insert(path.clone());
        }
        self.keys.insert(path, keys);
    }
}

fn is_journal(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "json")
}

struct Watch {
    events: OwnedFd,
    folder: (PathBuf, MediumId),
}

impl Watch {
    /// `None` if changes could go unnoticed. The folder is then read each time.
    fn on(folder: &Path) -> Option<Self> {
        let id = MediumId::at(folder)?;
        LOCAL.contains(&(rustix::fs::statfs(folder).ok()?.f_type as u32)).then_some(())?;
        let events = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).ok()?;
        let changes =
            WatchFlags::CREATE | WatchFlags::MODIFY | WatchFlags::MOVE | WatchFlags::DELETE;
        inotify::add_watch(&events, folder, changes | WatchFlags::MOVE_SELF).ok()?;
        Some(Self { events, folder: (folder.into(), id) })
    }

    /// The journals that have changed since the last call. `None` if that is not known.
    fn changes_in(&self, folder: &Path) -> Option<BTreeSet<PathBuf>> {
        (self.folder.0 == folder && self.folder.1 == MediumId::at(folder)?).then_some(())?;
        let (mut buffer, mut changed) = ([MaybeUninit::uninit(); 4096], BTreeSet::new());
        let mut events = inotify::Reader::new(&self.events, &mut buffer);
        loop {
            // An event without a name is about the folder itself, or tells of lost events.
            let path = match events.next() {
                Err(Errno::AGAIN) => return Some(changed),
                event => folder.join(OsStr::from_bytes(event.ok()?.file_name()?.to_bytes())),
            };
            changed.extend(is_journal(&path).then_some(path));
        }
    }
}
