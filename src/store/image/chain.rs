//! Follows an image's backing files as QEMU would, but guesses no format.

use std::path::{Path, PathBuf};

use super::backing::{Backing, BackingFormat};
use super::container::Container;
use super::format::{DiskFile, FileRole, Format};
use super::headers::vmdk;
use super::layer::{self, Layer, within};
use super::layout::Layout;
use super::vmdk_text::NO_CONTENT_ID;
use crate::base::units::{self, MIB};
use crate::base::{Error, Result};
use crate::store::device::MediumId;
use crate::store::device::claim::{cannot_open, shown};
use crate::store::{Access, Store};

/// How many backing files may lie under an image.
const MAX_DEPTH: usize = 64;
/// The L1 tables of a chain are all in memory at once.
const MAX_L1_BYTES: u64 = 128 * MIB;
const MERGE: &str = "merge the two disks in their own hypervisor, or erase each of them";

/// The images under `top`, locked for reading. Refuses a chain that cannot be read.
pub fn open(top: &Layer, named: &[MediumId]) -> Result<Vec<Layer>> {
    check_readable(top)?;
    let context = format!("{} has a backing file", shown(&top.path));
    let mut below = Vec::new();
    loop {
        let above = below.last().unwrap_or(top);
        let Some(backing) = above.layout.backing() else { break };
        let next = follow(top, &below, &backing).and_then(|path| {
            let next =
                Layer::open(&path, stated_format(&path, backing.format)?, Access::Read, named)?;
            check_readable(&next).and(check_still_parent(above, &next)).map(|()| next)
        });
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
            let Some(backing) = above.layout.backing() else {
                return Self::of(top, &below);
            };
            let opened = follow(top, &below, &backing).and_then(|path| {
                // A wrong guess here only lists a file too many.
                let format = match backing.format {
                    BackingFormat::Stated(format) => format,
                    _ => recognise(&path)?.unwrap_or(Format::Raw),
                };
                Layer::open(&path, format, Access::Inspect, named)
            });
            let Ok(next) = opened else {
                let mut survey = Self { is_cut_short: true, ..Self::of(top, &below) };
                if backing.format != BackingFormat::ById {
                    let path = backing.path(&above.path);
                    survey.files.push(unopened(path.as_deref(), &backing.name));
                    survey.media.push(path.and_then(|path| MediumId::at(&path)));
                }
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

/// Where `backing` is, if it may come next in the chain.
fn follow(top: &Layer, below: &[Layer], backing: &Backing) -> Result<PathBuf> {
    let Some(path) = backing.path(&below.last().unwrap_or(top).path) else {
        return Err(not_a_path(backing));
    };
    let medium = MediumId::at(&path);
    if below.iter().chain([top]).any(|layer| layer.file.origin().medium == medium) {
        let cause = format!("the chain comes back to {}", shown(&path));
        return Err(Error::refused(cause, "mend it with `qemu-img rebase -u`"));
    }
    if below.len() >= MAX_DEPTH {
        return Err(Error::refused(
            format!("the chain is more than {MAX_DEPTH} deep"),
            "shorten it",
        ));
    }
    Ok(path)
}

fn not_a_path(backing: &Backing) -> Error {
    let name = shown(&backing.name);
    match backing.format {
        BackingFormat::ById => {
            Error::refused(format!("that parent, {name}, is not named by a path"), MERGE)
        }
        BackingFormat::NotFollowed => not_followed(&backing.name),
        _ if backing.is_windows_path() => Error::refused(
            format!("that parent has the Windows path {name}, which leads nowhere here"),
            "put its path on this machine in the header, which in a VMDK is parentFileNameHint",
        ),
        _ => Error::refused(
            format!("QEMU takes {name} for a protocol and not a path"),
            "name it by its path with `qemu-img rebase -u -F FORMAT -b FILE`",
        ),
    }
}

fn not_followed(parent: &Path) -> Error {
    let cause = format!("QEMU cannot read through to {}", shown(parent));
    Error::refused(format!("{cause}, the parent of a differencing disk"), MERGE)
}

/// QEMU would fail each read that reaches a VMDK's parent which was written after it became one.
fn check_still_parent(child: &Layer, parent: &Layer) -> Result<()> {
    let content_ids = |layer: &Layer| match &layer.layout {
        Layout::Descriptor(descriptor) => Some(descriptor.content_ids),
        _ if layer.format == Format::Vmdk => Some(vmdk::text(&*layer.file).ok()?.content_ids()),
        _ => None,
    };
    match content_ids(child).zip(content_ids(parent)) {
        Some(([_, noted], [now, _])) if noted != now && now != NO_CONTENT_ID => {
            Err(Error::refused(
                format!(
                    "the parent {} has changed since: its content ID is {now:08x}, not {noted:08x}",
                    shown(&parent.path)
                ),
                "put the right parent back, or erase each of the two",
            ))
        }
        _ => Ok(()),
    }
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
        BackingFormat::NotFollowed | BackingFormat::ById => Err(not_followed(path)),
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

/// A `name` that leads to no `path` is recorded as it was written.
fn unopened(path: Option<&Path>, name: &Path) -> DiskFile {
    let full =
        path.and_then(|it| std::fs::canonicalize(it).or_else(|_| std::path::absolute(it)).ok());
    DiskFile {
        path: full.as_deref().unwrap_or(name).to_string_lossy().into_owned(),
        role: FileRole::Backing,
        bytes: None,
        snapshots: Vec::new(),
        other_links: 0,
    }
}
