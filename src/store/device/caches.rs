//! Each name of a block device has a page cache of its own, which can outlive an erase.

use std::fs::File;
use std::io;

use rustix::fs::{Advice, fadvise};

use super::layers::{Node, devices_sharing};
use super::{MediumId, claim::shown, inquiry};
use crate::finding::StorageLimit;
use crate::store::footprint::Footprint;
use crate::sys;

/// Writes out and forgets what is cached under every device that shares bytes with `footprint`.
/// `own` is the target's open file.
pub fn drop_all(own: &File, footprint: &Footprint) -> io::Result<()> {
    let mut others = inquiry::checked(|| devices_sharing(footprint))?;
    // From the top down, since what one writes out lands in the cache of the next.
    others.sort_by_key(|(_, theirs)| std::cmp::Reverse(theirs.0.len()));
    let own_medium = MediumId::of(&own.metadata()?);
    for (node, _) in others.iter().filter(|(node, _)| node.medium != own_medium) {
        inquiry::checked(|| open(node))?.map_or(Ok(()), |file| drop_one(&file))?;
    }
    drop_one(own)
}

/// Those of the devices that cannot be opened.
pub fn out_of_reach(footprint: &Footprint) -> Option<StorageLimit> {
    let own = footprint.own()?.medium;
    let shut = devices_sharing(footprint).into_iter().map(|(node, _)| node);
    let shut = shut.filter(|node| Some(node.medium) != own && open(node).is_none());
    let names: Vec<_> = shut.map(|node| shown(&node.path)).collect();
    (!names.is_empty()).then_some(StorageLimit::CachesNotDropped(names))
}

fn open(node: &Node) -> Option<File> {
    node.is_reachable().then(|| inquiry::permitted(&node.path, File::open(&node.path)))?
}

fn drop_one(device: &File) -> io::Result<()> {
    match sys::block::flush_buffers(device) {
        // Only root may use that call. This way also sends the drive a flush.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            device.sync_data()?;
            Ok(fadvise(device, 0, None, Advice::DontNeed)?)
        }
        other => other,
    }
}
