//! One image of a backing chain, with its files open and locked.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::format::{DiskFile, FileRole, Format};
use super::layout::Layout;
use super::qcow2::snapshots;
use crate::base::{Error, Obstacle, Result};
use crate::store::device::MediumId;
use crate::store::device::claim::{Claim, cannot_open, shown};
use crate::store::raw::Raw;
use crate::store::{Access, Blocks, Footprint, Region, Store};

/// The `qemu-nbd` of a run that was just killed holds its locks while it closes the image.
const CLOSING_PAUSE: Duration = Duration::from_millis(50);
const CLOSING_TRIES: u32 = 20;
/// A split disk with more files than this could use up the customary 1,024 descriptors.
const MANY_FILES: usize = 100;

pub struct Layer {
    /// As it was given. QEMU looks for other files beside a link, not beside what it leads to.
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
        let layout = Layout::read(&*file, path, format)?;
        let names = layout.data_names();
        if names.len() > MANY_FILES {
            let maximum = getrlimit(Resource::Nofile).maximum;
            let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        }
        let mut data = Vec::<Arc<Raw>>::new();
        for name in names {
            let found = find_data_file(path, format, name, named)?;
            let medium = MediumId::at(&found);
            let known = data.iter().find(|known| known.origin().medium == medium).cloned();
            let opened = || open_data_file(path, &file, &found, access, named).map(Arc::new);
            data.push(known.map_or_else(opened, Ok)?);
        }
        Ok(Self { path: path.into(), format, layout, file, data })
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
        footprint.0.extend(of_data.map(|region| Region { at: None, sole: false, ..region }));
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
        (None, Some(_)) => vec![name.into()],
        (Some(one), Some(other)) if one != other => vec![near, name.into()],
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
    if !is_own && !medium.is_some_and(|medium| named.contains(&medium)) {
        return Err(refuse(
            &format!("and {} is not a file in the image's own folder", shown(&real)),
            "if it belongs to this disk, give it to `erase` or `verify` as a second target",
        ));
    }
    let file = claim(&real, access)
        .map_err(|error| within(&format!("{} keeps data in another file", shown(image)), error))?;
    if file.origin().medium != medium {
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

pub fn beside(image: &Path, name: &Path) -> PathBuf {
    image.parent().unwrap_or(image).join(name)
}

/// `error`, told as a consequence of `context`.
pub fn within(context: &str, error: Error) -> Error {
    let wider = Error::refused(format!("{context}, and {}", error.cause()), error.remedy());
    error.obstacle().into_iter().fold(wider, Error::because)
}
