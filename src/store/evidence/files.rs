//! The segment files of a set: locked, watched, and within the limit on open files.

use std::collections::VecDeque;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::{Error, IoFault, Result, descriptors};
use crate::finding::{EvidenceLimit, Limit};
use crate::store::device::claim::{cannot_open, shown};
use crate::store::device::inquiry;
use crate::store::device::locks::{self, Sharing};
use crate::store::image::{claim, listing};
use crate::store::raw::Raw;
use crate::store::{Access, FileRole, MediumId, Origin, Purpose, Region, Store, Sysfs, WriteCount};

/// More would cost memory, and gain only their locks.
const MOST_HELD: usize = 2000;
/// Each file takes two descriptors, and a set takes a quarter of those that are free.
const DESCRIPTORS_FOR_EACH: usize = 8;
/// Enough for the workers of a read-back, which go through the files in order.
const REOPENED: usize = 4;
/// A report has a size limit.
const MOST_LISTED: usize = 1000;
/// A claim searches all block devices, and comparing footprints takes the product of their lengths.
const MOST_CLAIMED: usize = 100;

pub struct Files {
    /// That of the first, with the others added.
    pub origin: Origin,
    members: Vec<Member>,
    access: Access,
    /// The files of all loop devices, if they could be listed.
    mapped: Option<Vec<MediumId>>,
    most_held: usize,
    /// Of those that are not held, the last that were read.
    reopened: Mutex<VecDeque<(usize, Arc<Raw>)>>,
    limits: Vec<Limit>,
    /// Whether every file's times show every write.
    are_times_trusted: bool,
}

struct Member {
    path: PathBuf,
    /// As it was opened.
    state: State,
    held: Option<Arc<Raw>>,
}

#[derive(PartialEq)]
struct State {
    medium: MediumId,
    /// Its inode, size and times, which outlast a reboot.
    stamp: [i64; 6],
}

impl State {
    fn of(it: &Metadata) -> Self {
        let (inode, size) = (it.ino() as i64, it.len() as i64);
        let stamp = [inode, size, it.ctime(), it.ctime_nsec(), it.mtime(), it.mtime_nsec()];
        Self { medium: MediumId::of(it), stamp }
    }
}

impl Files {
    /// Opens the first.
    pub fn open(path: &Path, access: Access) -> Result<(Self, Arc<Raw>)> {
        let first = open_file(path, access)?;
        descriptors::raise_limit();
        let mapped = || Sysfs::disks().iter().filter_map(MediumId::behind).collect();
        let mut files = Self {
            origin: first.origin().clone(),
            members: Vec::new(),
            access,
            mapped: inquiry::checked(mapped).ok(),
            most_held: (descriptors::free() / DESCRIPTORS_FOR_EACH).clamp(1, MOST_HELD),
            reopened: Mutex::default(),
            limits: Vec::new(),
            are_times_trusted: true,
        };
        files.keep(&first, FileRole::Image).map_err(|error| cannot_open(&shown(path), &error))?;
        Ok((files, first))
    }

    /// Opens the next.
    pub fn add(&mut self, path: &Path) -> Result<Arc<Raw>> {
        let file = self.open_member(self.count(), path)?;
        if self.members.len() < MOST_CLAIMED {
            let regions = file.origin().footprint.0.iter().cloned();
            self.origin.footprint.0.extend(regions.map(|it| Region {
                at: None,
                sole: false,
                ..it
            }));
        }
        self.keep(&file, FileRole::Data).map_err(|error| cannot_open(&shown(path), &error))?;
        Ok(file)
    }

    /// Late in a large set a lock does for a claim, unless there is a sign of another user.
    fn open_member(&self, index: usize, path: &Path) -> Result<Arc<Raw>> {
        if let Some(mapped) = self.mapped.as_ref().filter(|_| index >= MOST_CLAIMED) {
            let file = open_file(path, Access::Inspect)?;
            let lock = |medium| locks::take(file.file(), medium, self.access, Sharing::WithReaders);
            let is_free = |medium| !mapped.contains(&medium) && matches!(lock(medium), Ok(true));
            if file.origin().medium.is_some_and(is_free) {
                return Ok(file);
            }
        }
        open_file(path, self.access)
    }

    fn keep(&mut self, file: &Arc<Raw>, role: FileRole) -> io::Result<()> {
        let state = State::of(&file.file().metadata()?);
        // It also waits until a write would change the times.
        self.are_times_trusted &= file.writes_by_others()?.file_times().is_some();
        let is_new = |limit: &Limit| {
            !self.limits.iter().any(|known| <&str>::from(known) == <&str>::from(limit))
        };
        self.limits
            .extend(Vec::from_iter(file.limits(Purpose::ReadBack).into_iter().filter(is_new)));
        self.origin.files.extend((self.members.len() < MOST_LISTED).then(|| listing(file, role)));
        let held = (self.members.len() < self.most_held).then(|| file.clone());
        let path = file.origin().image.clone().unwrap_or_default();
        self.members.push(Member { path, state, held });
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.members.len()
    }

    pub fn first(&self) -> Option<&Raw> {
        self.held().next()
    }

    fn held(&self) -> impl Iterator<Item = &Raw> {
        self.members.iter().map_while(|member| member.held.as_deref())
    }

    /// The very file that was added at `index`, as it was then.
    pub fn get(&self, index: usize) -> io::Result<Arc<Raw>> {
        let member = &self.members[index];
        if let Some(file) = &member.held {
            return Ok(file.clone());
        }
        let mut reopened = self.reopened.lock();
        if let Some((_, file)) = reopened.iter().find(|(known, _)| *known == index) {
            return Ok(file.clone());
        }
        reopened.truncate(REOPENED - 1);
        let file = self.open_member(index, &member.path);
        let file = file.map_err(|error| IoFault::Lost.error(error.cause()))?;
        member.check(&file.file().metadata()?)?;
        reopened.push_front((index, file.clone()));
        Ok(file)
    }

    pub fn limits(&self) -> Vec<Limit> {
        let (count, held) = (self.count(), self.most_held);
        let unlisted = (count > MOST_LISTED)
            .then_some(EvidenceLimit::SegmentsUnlisted { count, listed: MOST_LISTED });
        let unlocked = (count > held).then(|| EvidenceLimit::SegmentsUnlocked(count - held));
        let own = unlisted.into_iter().chain(unlocked).map(Limit::from);
        self.limits.iter().cloned().chain(own).collect()
    }

    /// A file that is opened again starts with nothing cached.
    pub fn drop_caches(&self, drop: fn(&Raw) -> io::Result<()>) -> io::Result<()> {
        self.reopened.lock().clear();
        self.held().try_for_each(drop)
    }

    pub fn writes_by_others(&self) -> io::Result<WriteCount> {
        let mut all = blake3::Hasher::new();
        for member in &self.members {
            all.update(zerocopy::IntoBytes::as_bytes(&State::of(&member.now()?).stamp));
        }
        let file_times = all.finalize().to_string();
        Ok(match self.are_times_trusted {
            true => WriteCount::FileTimes(file_times),
            false => WriteCount::Partial { sectors: 0, file_times },
        })
    }

    /// The layout was read when the files were opened, so any change since then counts.
    pub fn check_unchanged(&self) -> io::Result<()> {
        self.members.iter().try_for_each(|member| member.check(&member.now()?))?;
        self.held().try_for_each(Raw::check_unchanged)
    }
}

impl Member {
    fn now(&self) -> io::Result<Metadata> {
        let now =
            self.held.as_ref().map_or_else(|| fs::metadata(&self.path), |it| it.file().metadata());
        now.map_err(|error| IoFault::Lost.error(format!("{}: {error}", shown(&self.path))))
    }

    fn check(&self, now: &Metadata) -> io::Result<()> {
        if State::of(now) == self.state {
            return Ok(());
        }
        let name = shown(&self.path);
        Err(IoFault::Lost.error(format!("{name} was changed or replaced after it was opened")))
    }
}

/// A name beside the first segment may lead anywhere, and a device is not even opened.
fn open_file(path: &Path, access: Access) -> Result<Arc<Raw>> {
    if fs::metadata(path).is_ok_and(|it| !it.is_file()) {
        return Err(Error::refused(
            format!("{} is not a regular file, as each segment must be", shown(path)),
            "name the first segment file, or leave out --format",
        ));
    }
    claim(path, access).map(Arc::new)
}

pub fn missing_segment(missing: &Path) -> Error {
    Error::refused(
        format!("the segment {} is missing", shown(missing)),
        "put every segment of the set in one folder, under its own name",
    )
}

pub fn not_the_first(named: &Path, first: &str) -> Error {
    Error::refused(
        format!("{} is not the first segment of its set", shown(named)),
        format!("name only {first}, and the others are found"),
    )
}
