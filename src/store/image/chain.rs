//! Follows an image's backing files as QEMU would, but guesses no format.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::container::Container;
use super::format::{DiskFile, FileRole, Format};
use super::layer::{self, Layer, beside, within};
use super::layout::{Backing, BackingFormat, Layout};
use crate::base::{Error, Result};
use crate::store::device::MediumId;
use crate::store::device::claim::shown;
use crate::store::{Access, Store};

/// How many backing files may lie under an image.
const MAX_DEPTH: usize = 64;

/// The images under `top`, locked for reading. Refuses a chain that cannot be read.
pub fn open(top: &Layer, named: &[MediumId]) -> Result<Vec<Layer>> {
    check_readable(top)?;
    let context = format!("{} has a backing file", shown(&top.path));
    let mut below = Vec::new();
    loop {
        let above = below.last().unwrap_or(top);
        let Some(backing) = above.layout.backing() else { return Ok(below) };
        let path = beside(&above.path, &backing.name);
        let next = check_link(top, &below, &backing.name, &path)
            .and_then(|()| stated_format(&path, backing.format))
            .and_then(|format| Layer::open(&path, format, Access::Read, named))
            .and_then(|next| check_readable(&next).map(|()| next));
        below.push(next.map_err(|error| within(&context, error))?);
    }
}

/// The backing files under an image that is erased or inspected, as far as they can be followed.
#[derive(Default)]
pub struct Survey {
    pub files: Vec<DiskFile>,
    /// Each backing image, as the one above it names it.
    pub names: Vec<String>,
    /// The last one could not be opened, so it may have more under it.
    pub is_cut_short: bool,
}

impl Survey {
    /// Takes no lock, and refuses nothing.
    pub fn under(top: &Layer, named: &[MediumId]) -> Self {
        let (mut survey, mut layers) = (Self::default(), Vec::new());
        let mut next = top.layout.backing().map(|backing| (top.path.clone(), backing));
        while let Some((above, Backing { name, format })) = next.take() {
            let path = beside(&above, &name);
            survey.names.push(shown(&name));
            let opened = check_link(top, &layers, &name, &path).and_then(|()| {
                // A wrong guess here only lists a file too many.
                let format = stated_format(&path, format).ok().or_else(|| recognise(&path));
                Layer::open(&path, format.unwrap_or(Format::Raw), Access::Inspect, named)
            });
            let Ok(below) = opened else {
                survey.files.push(unopened(&path));
                survey.is_cut_short = true;
                break;
            };
            survey.files.extend(below.listing(FileRole::Backing));
            next = below.layout.backing().map(|backing| (path, backing));
            layers.push(below);
        }
        survey
    }

    /// Refuses an image that would be written through to a backing file, which others may share.
    pub fn check_apart_from(&self, top: &Layer) -> Result<()> {
        let is_data = |file: &&DiskFile| {
            let medium = MediumId::at(file.path.as_ref());
            top.data.iter().any(|data| data.origin().medium == medium)
        };
        let Some(shared) = self.files.iter().find(is_data) else { return Ok(()) };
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
        BackingFormat::AnyContainer => recognise(path).ok_or_else(unstated),
        BackingFormat::Unstated => Err(unstated()),
        BackingFormat::NotFollowed => Err(Error::refused(
            format!("QEMU cannot read through to {}", shown(path)),
            "merge the two disks in their own hypervisor, or erase each of them",
        )),
    }
}

/// A device is not read for this.
fn recognise(path: &Path) -> Option<Format> {
    let file = layer::claim(path, Access::Inspect).ok().filter(|file| file.device().is_none())?;
    Container::recognise(&file).ok()??.format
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
