//! One image of a backing chain, with its files open and locked.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::backing::beside;
use super::flaw::{AS_RAW_FILES, Flaw};
use super::format::{DiskFile, FileRole, Format};
use super::headers::truncation::{cut_short, is_whole};
use super::layout::{Layout, cannot_open_as, only_names_other_files};
use super::neighbours::check_no_bundle;
use super::padded::bytes_at;
use super::qcow2::snapshots;
use super::qcow2::truncation::{self, Cut};
use super::qemu::Stop;
use super::vmdk_descriptor::ExtentKind;
use crate::base::{Error, IoFault, Obstacle, Result, descriptors};
use crate::store::device::MediumId;
use crate::store::device::claim::{Claim, cannot_open, shown};
use crate::store::raw::Raw;
use crate::store::{Access, Blocks, Footprint, Region, Store};
use crate::sys::child::path_of;

/// The `qemu-nbd` of a run that was just killed holds its locks while it closes the image.
const CLOSING_PAUSE: Duration = Duration::from_millis(50);
const CLOSING_TRIES: u32 = 20;
/// A split disk with more files than this could use up the customary 1,024 descriptors.
const MANY_FILES: usize = 100;

pub struct Layer {
    /// As it was given. QEMU looks for other files beside a link, not beside what it leads to.
    /// Once those are open, it is only for messages.
    pub path: PathBuf,
    pub format: Format,
    pub layout: Layout,
    pub file: Arc<Raw>,
    /// The file for each of the layout's data names.
    pub data: Vec<Arc<Raw>>,
}

impl Layer {
    /// The user has `named` these files, so the image may keep data in them wherever they are.
    pub fn open(path: &Path, format: Format, access: Access, named: &[MediumId]) -> Result<Self> {
        let file = Arc::new(claim_patiently(path, access)?);
        if file.device().is_some() && !matches!(format, Format::Raw | Format::Qcow2) {
            return Err(Error::refused(
                format!("--format {format} is for image files, and {} is not one", shown(path)),
                "leave it out to work on the raw bytes",
            ));
        }
        let layout = Layout::read(&file, path, format, &Stop::default())?;
        // A server goes by the footer, or a guest could keep its disk from returning at a restart.
        if matches!(&layout, Layout::SingleFile(it) if it.is_disguised) && access != Access::Write {
            let why = io::Error::other("it is a fixed VHD whose guest wrote another's header");
            return Err(cannot_open_as(path, format, &why));
        }
        let names = layout.data_names();
        if names.len() > MANY_FILES {
            descriptors::raise_limit();
        }
        let mut data = Vec::<Arc<Raw>>::new();
        for name in names {
            let found = find_data_file(path, format, name, named)?;
            let medium = MediumId::at(&found);
            let known = data.iter().find(|known| known.origin().medium == medium).cloned();
            let opened = || open_data_file(path, &file, &found, access, named).map(Arc::new);
            data.push(known.map_or_else(opened, Ok)?);
        }
        let layer = Self { path: path.into(), format, layout, file, data };
        layer.check_extents().map(|()| layer)
    }

    /// QEMU reads the header of each sparse extent, so that must be neither a guest's nor a lead
    /// to more files.
    fn check_extents(&self) -> Result<()> {
        let Layout::Descriptor(descriptor) = &self.layout else { return Ok(()) };
        let extents = descriptor.extents.iter().zip(&self.data);
        for (line, file) in extents.filter(|(line, _)| line.kind == ExtentKind::Sparse) {
            let name = shown(line.name.as_ref());
            let head = bytes_at(&**file, 0, 32).map_err(|error| cannot_open(&name, &error))?;
            let what = if only_names_other_files(&head) {
                "only names other files"
            } else if self.data.iter().filter(|other| Arc::ptr_eq(other, file)).count() > 1 {
                "is named twice"
            } else {
                continue;
            };
            let cause = format!("the sparse extent {name} of {} {what}", shown(&self.path));
            return Err(Error::refused(cause, AS_RAW_FILES));
        }
        Ok(())
    }

    /// Refuses an image that lacks the end of a file, which would read as zeros.
    pub fn check_whole(&self) -> Result<()> {
        // Reading all the tables takes time, and a cluster that a qcow2 file lacks cannot be read.
        let has_short_data = self.data.first().is_some_and(|data| data.size() < self.size());
        if matches!(self.layout, Layout::Qcow2(_)) && !has_short_data {
            return Ok(());
        }
        match self.file_cut_short().map_err(|error| Flaw::from(error).refusal(&self.path))? {
            Some(file) => Err(cut_short().refusal(file.origin().location.as_ref())),
            None => Ok(()),
        }
    }

    /// The first of its files that ends before the tables say.
    pub fn file_cut_short(&self) -> io::Result<Option<&Raw>> {
        let (file, is_whole) = match &self.layout {
            Layout::SingleFile(image) if !image.is_unfinished => {
                (&self.file, is_whole(&*self.file, self.format)?)
            }
            Layout::Qcow2(header) => {
                let data = self.data.first().unwrap_or(&self.file);
                (data, truncation::find(&self.file, header, data)? != Cut::BeforeACluster)
            }
            Layout::Descriptor(descriptor) => {
                for (line, file) in descriptor.extents.iter().zip(&self.data) {
                    let holds = |start: u64| start.saturating_add(line.bytes) <= file.size();
                    let is_whole = match line.kind {
                        ExtentKind::Sparse => is_whole(&**file, self.format)?,
                        ExtentKind::Flat(sector) => holds(sector.saturating_mul(512)),
                        ExtentKind::Vmfs => holds(0),
                    };
                    if !is_whole {
                        return Ok(Some(file));
                    }
                }
                return Ok(None);
            }
            _ => return Ok(None),
        };
        Ok((!is_whole).then_some(file))
    }

    /// Fails unless the headers still describe the disk that was opened. QEMU is asked only with a
    /// way to `stop` it: it reads no image that a dead writer has left open.
    pub fn check_headers(&self, stop: Option<&Stop>) -> io::Result<()> {
        let Self { file, path, format, layout, .. } = self;
        let now = match stop {
            Some(stop) => Layout::read(file, path, *format, stop).map(Some),
            None => Layout::read_without_qemu(&**file, path, *format),
        };
        match self.check_extents().and(now).map_err(|error| IoFault::Lost.error(error.cause()))? {
            Some(now) if layout.is_kept_by(&now) => Ok(()),
            None if matches!(layout, Layout::SingleFile(_)) => Ok(()),
            _ => Err(self.header_changed()),
        }
    }

    pub fn header_changed(&self) -> io::Error {
        let path = shown(&self.path);
        IoFault::Lost.error(format!("the header of {path} was changed by something else"))
    }

    pub fn size(&self) -> u64 {
        self.layout.size(self.file.size())
    }

    /// The image's own file first, and each data file once.
    pub fn files(&self) -> impl Iterator<Item = &Raw> {
        let mut seen = BTreeSet::new();
        let data = self.data.iter().filter(move |file| seen.insert(file.origin().medium));
        [&self.file].into_iter().chain(data).map(|file| &**file)
    }

    pub fn file_bytes(&self) -> u64 {
        self.files().map(Raw::size).sum()
    }

    pub fn footprint(&self) -> Footprint {
        let mut footprint = self.file.origin().footprint.clone();
        let of_data = self.files().skip(1).flat_map(|file| file.origin().footprint.0.clone());
        footprint.0.extend(of_data.map(|region| Region {
            at: None,
            sole: false,
            is_data_file: region.at.is_some(),
            ..region
        }));
        footprint
    }

    pub fn snapshots(&self) -> Vec<String> {
        match &self.layout {
            Layout::Qcow2(header) => snapshots::names(&*self.file, header),
            _ => Vec::new(),
        }
    }

    /// Its files for a report, where the image's own has `role`.
    pub fn listing(&self, role: FileRole) -> Vec<DiskFile> {
        let data_role = if role == FileRole::Image { FileRole::Data } else { role };
        let own = DiskFile { snapshots: self.snapshots(), ..listing(&self.file, role) };
        [own].into_iter().chain(self.files().skip(1).map(|file| listing(file, data_role))).collect()
    }
}

pub fn listing(file: &Raw, role: FileRole) -> DiskFile {
    DiskFile {
        path: file.origin().location.clone(),
        role,
        bytes: Some(file.size()),
        snapshots: Vec::new(),
        other_links: file.file().metadata().map_or(0, |stat| stat.nlink().saturating_sub(1)),
    }
}

pub fn claim(path: &Path, access: Access) -> Result<Raw> {
    check_no_bundle(path)?;
    Raw::new(Claim::take(path, access)?, access).map_err(|error| cannot_open(&shown(path), &error))
}

fn claim_patiently(path: &Path, access: Access) -> Result<Raw> {
    // A device's claim has waited already.
    let tries = if path.is_file() { CLOSING_TRIES } else { 1 };
    for _ in 1..tries {
        match claim(path, access) {
            Err(error) if error.obstacle() == Some(Obstacle::InUse) => {
                std::thread::sleep(CLOSING_PAUSE)
            }
            other => return other,
        }
    }
    claim(path, access)
}

/// The files that an image may keep its data in. Takes no lock, and starts no program.
pub fn data_files(path: &Path, format: Format) -> Option<Vec<MediumId>> {
    let file = claim(path, Access::Inspect).ok()?;
    let layout = Layout::read_without_qemu(&file, path, format).ok()??;
    let names = layout.data_names().into_iter();
    let found = names.flat_map(|name| candidates(path, format, name));
    Some(found.filter_map(|path| MediumId::at(&path)).collect())
}

/// The different files that `name` can mean. QEMU looks for a qcow2 image's data file from its
/// working folder, which we cannot know, and for anything else beside the image.
fn candidates(image: &Path, format: Format, name: &Path) -> Vec<PathBuf> {
    let near = beside(image, name);
    match (MediumId::at(&near), MediumId::at(name).filter(|_| format == Format::Qcow2)) {
        (None, Some(_)) if matches!(near.try_exists(), Ok(false)) => vec![name.into()],
        (one, Some(other)) if one != Some(other) => vec![near, name.into()],
        _ => vec![near],
    }
}

fn find_data_file(
    image: &Path,
    format: Format,
    name: &Path,
    named: &[MediumId],
) -> Result<PathBuf> {
    let mut found = candidates(image, format, name);
    if found.len() > 1 {
        found.retain(|path| MediumId::at(path).is_some_and(|medium| named.contains(&medium)));
    }
    <[_; 1]>::try_from(found).map(|[path]| path).map_err(|_| {
        Error::refused(
            format!(
                "{} keeps its data in {}, and there is one such file beside it and another here",
                shown(image),
                shown(name)
            ),
            "name the right one on the same command line",
        )
    })
}

/// Whoever made the image chose the name, so it must not lead to just any file of the host.
fn open_data_file(
    image: &Path,
    image_file: &Raw,
    path: &Path,
    access: Access,
    named: &[MediumId],
) -> Result<Raw> {
    let refuse = |why: &str, remedy: &str| {
        Error::refused(format!("{} keeps data in {}, {why}", shown(image), shown(path)), remedy)
    };
    let by_hand = "to destroy the image, erase each of its files with --format raw";
    let real = fs::canonicalize(path).map_err(|error| {
        refuse(&format!("which cannot be found: {error}"), &format!("put it back; {by_hand}"))
    })?;
    let medium = MediumId::at(&real);
    if medium == image_file.origin().medium {
        return Err(refuse("which is the image itself", by_hand));
    }
    let is_inside = own_folders(image).any(|folder| real.starts_with(folder));
    let is_own = is_inside && real.is_file() && image_file.device().is_none();
    let is_named = medium.is_some_and(|medium| named.contains(&medium));
    if !is_own && !is_named {
        return Err(refuse(
            &format!("and {} is not a file in the image's own folder", shown(&real)),
            "if it belongs to this disk, give it to `erase` or `verify` as a second target",
        ));
    }
    let file = claim(&real, access)
        .map_err(|error| within(&format!("{} keeps data in another file", shown(image)), error))?;
    // A folder on the way may have been swapped for a link since `real` was found.
    let is_where_found = || fs::read_link(path_of(file.file())).is_ok_and(|now| now == real);
    if file.origin().medium != medium || !(is_named || is_where_found()) {
        return Err(refuse("which was replaced while it was being opened", "try again"));
    }
    Ok(file)
}

/// Where the image's name is, and where its file is if the name is a link.
fn own_folders(image: &Path) -> impl Iterator<Item = PathBuf> {
    let of_name = fs::canonicalize(beside(image, ".".as_ref())).ok();
    let of_file = fs::canonicalize(image).ok().and_then(|file| file.parent().map(Into::into));
    of_name.into_iter().chain(of_file)
}

/// `error`, told as a consequence of `context`.
pub fn within(context: &str, error: Error) -> Error {
    let wider = Error::refused(format!("{context}, and {}", error.cause()), error.remedy());
    error.obstacle().into_iter().fold(wider, Error::because)
}
