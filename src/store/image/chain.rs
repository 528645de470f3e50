//! Follows an image's backing files as QEMU would, but guesses no format.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::container::Container;
use super::format::{DiskFile, FileRole, Format};
use super::layer::{self, Layer, beside, within};
use super::layout::{Backing, BackingFormat, Layout};
use crate::base::units::{self, MIB};
use crate::base::{Error, Result};
use crate::store::device::MediumId;
use crate::store::device::claim::{cannot_open, shown};
use crate::store::{Access, Store};

/// How many backing files may lie under an image.
const MAX_DEPTH: usize = 64;
/// The L1 tables of a chain are all in memory at once.
const MAX_L1_BYTES: u64 = 128 * MIB;

/// The images under `top`, locked for reading. Refuses a chain that cannot be read.
pub fn open(top: &Layer, named: &[MediumId]) -> Result<Vec<Layer>> {
    check_readable(top)?;
    let context = format!("{} has a backing file", shown(&top.path));
    let mut below = Vec::new();
    loop {
        let above = below.last().unwrap_or(top);
        let Some(backing) = above.layout.backing() else { break };
        let path = beside(&above.path, &backing.name);
        let next = check_link(top, &below, &backing.name, &path)
            .and_then(|()| stated_format(&path, backing.format))
            .and_then(|format| Layer::open(&path, format, Access::Read, named))
            .and_then(|next| check_readable(&next).map(|()| next));
        below.push(next.map_err(|error| within(&context, error))?);
    }
    let l1_bytes = |layer: &Layer| match &layer.layout {
        Layout::Qcow2(header) => header.size().div_ceil(header.bytes_per_l2()) * 8,
        _ => 0,
    };
    if below.iter().chain([top]).map(l1_bytes).sum::<u64>() > MAX_L1_BYTES {
        let (name, most) = (shown(&top.path), units::bytes(MAX_L1_BYTES));
        let cause =
            format!("the L1 tables of {name} and its backing files are over the {most} limit");
        return Err(Error::refused(cause, "shorten the chain"));
    }
    Ok(below)
}

/// The backing files under an image, as far as they can be followed.
#[derive(Default)]
pub struct Survey {
    pub files: Vec<DiskFile>,
    /// Each backing image, as the one above it names it.
    pub names: Vec<String>,
    /// The last one could not be opened, so it may have more under it.
    pub is_cut_short: bool,
    /// What each of `files` was when it was looked at.
    media: Vec<Option<MediumId>>,
}

impl Survey {
    /// Of the very images that were opened `below` it.
    pub fn of(top: &Layer, below: &[Layer]) -> Self {
        let backings = [top].into_iter().chain(below).filter_map(|layer| layer.layout.backing());
        Self {
            files: below.iter().flat_map(|layer| layer.listing(FileRole::Backing)).collect(),
            names: backings.map(|backing| shown(&backing.name)).collect(),
            is_cut_short: false,
            media: below.iter().flat_map(Layer::files).map(|file| file.origin().medium).collect(),
        }
    }

    /// For an erase or an inspection. Takes no lock, and refuses nothing.
    pub fn under(top: &Layer, named: &[MediumId]) -> Self {
        let mut below = Vec::new();
        loop {
            let above = below.last().unwrap_or(top);
            let Some(Backing { name, format }) = above.layout.backing() else {
                return Self::of(top, &below);
            };
            let path = beside(&above.path, &name);
            let opened = check_link(top, &below, &name, &path).and_then(|()| {
                // A wrong guess here only lists a file too many.
                let format = match format {
                    BackingFormat::Stated(format) => format,
                    _ => recognise(&path)?.unwrap_or(Format::Raw),
                };
                Layer::open(&path, format, Access::Inspect, named)
            });
            let Ok(next) = opened else {
                let mut survey = Self { is_cut_short: true, ..Self::of(top, &below) };
                survey.files.push(unopened(&path));
                survey.media.push(MediumId::at(&path));
                return survey;
            };
            below.push(next);
        }
    }

    /// Refuses an image that would be written through to a backing file, which others may share.
    pub fn check_apart_from(&self, top: &Layer) -> Result<()> {
        let is_data = |medium| top.data.iter().any(|data| data.origin().medium == medium);
        let mut files = self.files.iter().zip(&self.media);
        let Some((shared, _)) = files.find(|(_, medium)| is_data(**medium)) else { return Ok(()) };
        let (image, shared) = (shown(&top.path), shown(shared.path.as_ref()));
        Err(Error::refused(
            format!("{image} names {shared} both as a backing file and as a file for its data"),
            "erase each file that should go with --format raw",
        ))
    }
}

fn check_readable(layer: &Layer) -> Result<()> {
    let (what, remedy) = match &layer.layout {
        Layout::Qcow2(header) if header.is_encrypted() => (
            "uses qcow2 encryption, so it cannot be read without its key",
            "`nullproof erase` needs no key; to read it, export it with qemu-nbd and name the export",
        ),
        Layout::SingleFile(image) if image.is_unfinished => (
            "is half erased, so it may still hold data and has no guest's view",
            "run `nullproof erase` on it again",
        ),
        _ => return Ok(()),
    };
    Err(Error::refused(format!("{} {what}", shown(&layer.path)), remedy))
}

/// Whether the backing file `name`, which is at `path`, may come next in the chain.
fn check_link(top: &Layer, below: &[Layer], name: &Path, path: &Path) -> Result<()> {
    let medium = MediumId::at(path);
    // A colon before any slash, as in `file:base` or `json:{…}`.
    let mark = name.as_os_str().as_bytes().iter().find(|byte| b":/".contains(byte));
    let (why, remedy) = if mark == Some(&b':') {
        let remedy = "name it by its path with `qemu-img rebase -u -F FORMAT -b FILE`";
        (format!("QEMU takes {} for a protocol and not a path", shown(name)), remedy)
    } else if below.iter().chain([top]).any(|layer| layer.file.origin().medium == medium) {
        (format!("the chain comes back to {}", shown(path)), "mend it with `qemu-img rebase -u`")
    } else if below.len() >= MAX_DEPTH {
        (format!("the chain is more than {MAX_DEPTH} deep"), "shorten it")
    } else {
        return Ok(());
    };
    Err(Error::refused(why, remedy))
}

fn stated_format(path: &Path, format: BackingFormat) -> Result<Format> {
    let unstated = || {
        Error::refused(
            format!("its format is not stated as one that nullproof takes ({})", shown(path)),
            "state it with `qemu-img rebase -u -F FORMAT -b FILE`",
        )
    };
    match format {
        BackingFormat::Stated(format) => Ok(format),
        BackingFormat::AnyContainer => recognise(path)?.ok_or_else(unstated),
        BackingFormat::Unstated => Err(unstated()),
        BackingFormat::NotFollowed => Err(Error::refused(
            format!("QEMU cannot read through to {}", shown(path)),
            "merge the two disks in their own hypervisor, or erase each of them",
        )),
    }
}

/// A device is not read for this.
fn recognise(path: &Path) -> Result<Option<Format>> {
    let file = layer::claim(path, Access::Inspect)?;
    if file.device().is_some() {
        return Ok(None);
    }
    let found = Container::recognise(&file).map_err(|error| cannot_open(&shown(path), &error))?;
    Ok(found.and_then(|container| container.format))
}

fn unopened(path: &Path) -> DiskFile {
    let full = std::fs::canonicalize(path).or_else(|_| std::path::absolute(path));
    DiskFile {
        path: full.as_deref().unwrap_or(path).to_string_lossy().into_owned(),
        role: FileRole::Backing,
        bytes: None,
        snapshots: Vec::new(),
        other_links: 0,
    }
}
