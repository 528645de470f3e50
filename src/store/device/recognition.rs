//! Whether a medium can be told from another that takes its place, at the same path or number.

use std::fs::File;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::time::UNIX_EPOCH;

use super::file_system::{FileSystem, Placement, Times};
use super::layers::Node;
use super::sysfs::Sysfs;
use super::{MediumId, identity, inquiry};
use crate::store::Origin;

/// Deeper than any real nest of mounted images.
const MAX_DEPTH: usize = 8;

/// What must be the same later, besides its identity, for `origin` to be the same medium: the times
/// of the files beneath it, into which another disk can be copied. `None` if nothing but an
/// address names it, as with an NBD export, a FUSE file or a disk without a serial.
pub fn marks(origin: &Origin) -> Option<Vec<String>> {
    let path = origin.image.clone().unwrap_or(origin.location.clone().into());
    let top = Node { medium: origin.medium?, path };
    let others = origin.files.iter().skip(1).map(|file| Node::at(file.path.as_ref()));
    let mut marks = Vec::new();
    let mut nodes = [Some(top)].into_iter().chain(others);
    inquiry::checked(|| nodes.try_for_each(|node| add_marks(&node?, 0, &mut marks))).ok()??;
    marks.sort();
    marks.dedup();
    Some(marks)
}

/// `depth` counts the file systems above `top`.
fn add_marks(top: &Node, depth: usize, marks: &mut Vec<String>) -> Option<()> {
    for (node, _) in top.layers() {
        let MediumId::File { dev, .. } = node.medium else {
            // Beneath a file system the file has a name of its own, unless a server can put a
            // clone in its place.
            let is_known = |disk: &Sysfs| {
                is_built_on_others(disk)
                    || identity::is_named(disk)
                    || depth > 0 && !disk.name().starts_with("nbd")
            };
            node.sysfs().filter(is_known)?;
            continue;
        };
        let file = File::options().read(true).custom_flags(libc::O_PATH).open(&node.path).ok()?;
        let stat = file.metadata().ok().filter(|it| MediumId::of(it) == node.medium)?;
        // Elsewhere inode numbers and times may be made up, and be the same for every file.
        let system = FileSystem::of(&file);
        let is_known = stat.created().is_ok_and(|born| born != UNIX_EPOCH)
            || system.times != Times::Untrusted
            || system.placement == Placement::Network;
        if !is_known || depth == MAX_DEPTH {
            return None;
        }
        if node.medium != top.medium {
            marks.push(format!("{} {}.{:09}", stat.ino(), stat.ctime(), stat.ctime_nsec()));
        }
        if let Some(host) = Node::of(&Sysfs::of(dev)) {
            add_marks(&host, depth + 1, marks)?;
        }
    }
    Some(())
}

fn is_built_on_others(device: &Sysfs) -> bool {
    device.is_partition() || device.backing_path().is_some() || !device.members().is_empty()
}
