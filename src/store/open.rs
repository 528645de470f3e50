//! Opens a target as the store that its name and format call for.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::device::claim::{self, Claim};
use super::image::container::Container;
use super::image::{self, Image, neighbours};
use super::raw::Raw;
use super::remote::{Remote, Uri};
use super::{Access, Blocks, FileRole, Format, MediumId, Store, Sysfs, encrypted, evidence};
use crate::base::{Error, Result, units};
use crate::finding::ImageLimit;

/// No disk comes near this. Only to plan a sample of a much larger one would take minutes.
pub(super) const LARGEST_TARGET: u64 = 1 << 50;

/// Opens an image, a block device or an NBD URI, and locks it as `access` demands.
pub fn open(target: &OsStr, format: Option<Format>, access: Access) -> Result<Arc<dyn Store>> {
    open_among(target, format, access, &[])
}

/// [`open`], where the user has also `named` these files. An image may keep its data in one of
/// them even if it lies outside the image's folder.
pub fn open_among(
    target: &OsStr,
    format: Option<Format>,
    access: Access,
    named: &[MediumId],
) -> Result<Arc<dyn Store>> {
    let (uri, path) = (target.to_str().and_then(Uri::parse).transpose()?, Path::new(target));
    let is_encrypted = || uri.is_none() && encrypted::is_labelled(path);
    let is_stated = format.is_some();
    let format = format.or_else(|| is_encrypted().then_some(Format::Encrypted));
    let store: Arc<dyn Store> = match (uri, format.filter(|format| *format != Format::Raw)) {
        (None, None) => Arc::new(open_raw(path, is_stated, access)?),
        (None, Some(Format::Encrypted)) => {
            Arc::new(encrypted::open(path, None, is_stated, access)?)
        }
        (None, Some(format)) if format.is_evidence() => evidence::open(path, format, access)?,
        (None, Some(format)) => Arc::new(Image::open(path, format, access, named)?),
        (Some(uri), None) => Arc::new(Remote::open(&uri, access)?),
        (Some(uri), Some(format)) => {
            return Err(Error::refused(
                format!("--format {format} is for image files, and {uri} is not one"),
                "leave it out to work on the bytes that the server exports",
            ));
        }
    };
    if store.size() > LARGEST_TARGET {
        let (name, size) = (claim::shown(store.origin().location.as_ref()), store.size());
        return Err(Error::refused(
            format!("{name} claims {}, and no target may be over 1 PiB", units::bytes(size)),
            "check its size; if that is true, work on it in parts",
        ));
    }
    Ok(store)
}

/// Opens a block device as raw bytes, whose write protection the caller lifts before it writes.
pub fn open_protected(device: &Path, access: Access) -> Result<Arc<dyn Store>> {
    let raw = Raw::new(Claim::take_protected(device, access)?, access);
    Ok(Arc::new(raw.map_err(|error| claim::cannot_open(&claim::shown(device), &error))?))
}

/// The other files in which an image says that it keeps its data. They are erased and read with
/// the image, so one that the user names too is no target of its own. Takes no lock.
pub fn data_files(target: &OsStr, format: Option<Format>) -> Vec<MediumId> {
    let format = format.filter(|format| matches!(format, Format::Qcow2 | Format::Vmdk));
    format.and_then(|format| image::data_files(target.as_ref(), format)).unwrap_or_default()
}

/// Where an NBD URI leads, found without connecting: some servers exit with their first client.
/// Two URIs that share an entry are one disk. `None` for any other target.
pub fn remote_addresses(target: &OsStr) -> Option<Vec<String>> {
    Some(Uri::parse(target.to_str()?)?.ok()?.resolved())
}

/// A file that looks like a container or like part of a disk is refused, unless its format
/// `is_stated` to be raw.
fn open_raw(path: &Path, is_stated: bool, access: Access) -> Result<Raw> {
    let (name, mut raw) = (claim::shown(path), image::claim(path, access)?);
    if raw.size() == 0 && !may_seem_empty(&raw) {
        return Err(Error::refused(
            format!("{name} is empty"),
            "name an image or a device that holds at least one byte",
        ));
    }
    // A device is the disk, whatever its last user wrote on it. Nothing is read from it here:
    // it may be sick, or in the hands of another run.
    if raw.device().is_some() {
        return Ok(raw);
    }
    let container = match Container::recognise(&raw) {
        Ok(Some(container)) if !is_stated => return Err(container.refusal(&name)),
        Err(error) if !is_stated => return Err(claim::cannot_open(&name, &error)),
        Ok(container) => container,
        Err(_) => {
            raw.remarks.push(ImageLimit::ContainerUnknown.into());
            None
        }
    };
    let whole = match neighbours::whole_of(path, Format::Raw) {
        Ok(Some(whole)) if !is_stated => return Err(whole.refusal(&name)),
        whole => image::of_raw_part(whole),
    };
    let remarks = image::of_raw_file(&raw, path, container);
    raw.remarks.extend(remarks.into_iter().chain(whole).map(Into::into));
    raw.origin_mut().files = vec![image::listing(&raw, FileRole::Image)];
    Ok(raw)
}

/// The kernel shows no capacity for a locked ATA drive, or for an NVMe format that it cannot use.
/// The drive's own protocol decides about those.
fn may_seem_empty(raw: &Raw) -> bool {
    let is_namespace = |number| Sysfs::of(number).text("nsid").is_some();
    raw.is_scsi() || matches!(raw.origin().medium, Some(MediumId::Device(n)) if is_namespace(n))
}
