//! Opens a target as the store that its name and format call for.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::device::claim::{self, Claim};
use super::image::container::Container;
use super::image::qcow2::Qcow2;
use super::raw::Raw;
use super::remote::{Remote, Uri};
use super::{Access, Blocks, Format, MediumId, Store};
use crate::base::{Error, Result};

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
    _named: &[MediumId],
) -> Result<Arc<dyn Store>> {
    let Some(uri) = target.to_str().and_then(Uri::parse).transpose()? else {
        return open_path(Path::new(target), format, access, 0);
    };
    match format {
        None | Some(Format::Raw) => Ok(Arc::new(Remote::open(&uri, access)?)),
        Some(format) => Err(not_a_file(&uri.to_string(), format)),
    }
}

/// The other files in which an image says that it keeps its data. They are erased and read with
/// the image, so one that the user names too is no target of its own. Takes no lock.
pub fn data_files(_target: &OsStr, _format: Option<Format>) -> Vec<MediumId> {
    Vec::new()
}

/// Where an NBD URI leads, found without connecting: some servers exit with their first client.
/// Two URIs that share an entry are one disk. `None` for any other target.
pub fn remote_addresses(target: &OsStr) -> Option<Vec<String>> {
    Some(Uri::parse(target.to_str()?)?.ok()?.resolved())
}

fn not_a_file(name: &str, format: Format) -> Error {
    Error::refused(
        format!("--format {format} is for image files, and {name} is not one"),
        "leave it out to work on the raw bytes",
    )
}

/// `depth` counts the qcow2 images that this is a backing file of.
fn open_path(
    path: &Path,
    format: Option<Format>,
    access: Access,
    depth: u32,
) -> Result<Arc<dyn Store>> {
    let name = claim::shown(path);
    let failed = |error| claim::cannot_open(&name, &error);
    let claim = Claim::take(path, access)?;
    // Linux shows an NVMe namespace with inline metadata as empty.
    let is_namespace = claim.sysfs.as_ref().is_some_and(|device| device.text("nsid").is_some());
    let mut raw = Raw::new(claim, access).map_err(failed)?;
    // A locked ATA drive can show no capacity; the pass-through layer decides about it.
    if raw.size() == 0 && !raw.is_scsi() && !is_namespace {
        return Err(Error::refused(
            format!("{name} is empty"),
            "name an image or a device that holds at least one byte",
        ));
    }
    // A device is the disk, whatever its last user wrote on it. Nothing is read from it here:
    // it may be sick, or in the hands of another run.
    let is_file = raw.device().is_none();
    let found = match is_file.then(|| Container::recognise(&raw)) {
        Some(Err(error)) if format.is_none() => return Err(failed(error)),
        other => other.and_then(|found| found.ok()).flatten(),
    };
    match (format, found) {
        (Some(Format::Qcow2), _) if is_file => {
            let open_backing =
                |path: &Path, format| open_path(path, Some(format), Access::Read, depth + 1);
            Ok(Arc::new(Qcow2::open(raw, path, access, depth, &open_backing)?))
        }
        (Some(format), _) if format != Format::Raw => Err(not_a_file(&name, format)),
        (None, Some(container)) => Err(container.refusal(&name)),
        _ => {
            raw.container = found;
            Ok(Arc::new(raw))
        }
    }
}
