//! Which block devices belong to one NVMe drive.
//!
//! Names say nothing: `nvme1n1` can sit behind `nvme0`, and need not be namespace 1. Only the
//! links in sysfs are followed.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

use crate::store::{MediumId, Sysfs};

/// Transports that lead to a drive inside this machine.
const LOCAL_TRANSPORTS: [&str; 2] = ["pcie", "apple-nvme"];

/// A namespace's block device. Without the kernel's multipath, a namespace has one for each path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub namespace: u32,
    pub path: PathBuf,
    pub medium: MediumId,
}

impl Node {
    pub fn sysfs(&self) -> Option<Sysfs> {
        let MediumId::Device(number) = self.medium else { return None };
        Some(Sysfs::of(number))
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (namespace {})", self.path.display(), self.namespace)
    }
}

/// A drive (in the standard's words, an NVM subsystem) as the kernel sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    /// The block devices of all its namespaces, through all its controllers.
    pub nodes: Vec<Node>,
    /// As sysfs names it. If any controller is on a fabric, this is that one's.
    pub transport: String,
}

impl Topology {
    /// `None` unless `disk` is a whole NVMe namespace.
    pub fn of(disk: &Sysfs) -> Option<Self> {
        Self::under(Path::new("/sys"), disk)
    }

    /// Whether other hosts may be using the drive too.
    pub fn is_on_fabric(&self) -> bool {
        is_fabric(&self.transport)
    }

    /// The other block devices of the namespace that `medium` is.
    pub fn other_paths(&self, medium: MediumId) -> impl Iterator<Item = &Node> {
        let own = self.nodes.iter().find(|node| node.medium == medium).map(|node| node.namespace);
        self.nodes.iter().filter(move |node| Some(node.namespace) == own && node.medium != medium)
    }

    fn under(sys: &Path, disk: &Sysfs) -> Option<Self> {
        disk.text("nsid")?;
        // A controller; or with multipath the subsystem, whose folder links to its controllers.
        let parent = parent_of(disk);
        let subsystems = entries(&sys.join("class/nvme-subsystem"));
        let family = subsystems.into_iter().map(|subsystem| {
            let mut members = entries(subsystem.folder());
            members.retain(|member| member.text("cntlid").is_some());
            members.push(subsystem);
            members
        });
        let family = family.into_iter().find(|members| members.contains(&parent));
        let family = family.unwrap_or_else(|| vec![parent]);

        let disks = entries(&sys.join("block"));
        let related = disks.iter().filter(|disk| family.contains(&parent_of(disk)));
        let mut nodes: Vec<_> = related.filter_map(node).collect();
        nodes.sort_by_key(|node| (node.namespace, node.path.clone()));
        let transports = family.iter().filter_map(|member| member.text("transport"));
        Some(Self {
            nodes,
            transport: transports.max_by_key(|name| is_fabric(name)).unwrap_or("unknown".into()),
        })
    }
}

fn is_fabric(transport: &str) -> bool {
    !LOCAL_TRANSPORTS.contains(&transport)
}

fn parent_of(disk: &Sysfs) -> Sysfs {
    Sysfs::at(disk.folder().join("device"))
}

/// `None` for a path of a multipath device, which has no node of its own.
fn node(disk: &Sysfs) -> Option<Node> {
    if disk.flag("hidden") == Some(true) {
        return None;
    }
    let namespace = disk.text("nsid")?.parse().ok()?;
    Some(Node { namespace, path: disk.node(), medium: MediumId::Device(disk.number()?) })
}

fn entries(folder: &Path) -> Vec<Sysfs> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| Sysfs::at(entry.path())).collect()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_drives_namespaces_are_found_by_links_and_not_by_names() {
        let folder = tempfile::tempdir().unwrap();
        let sys = folder.path();
        let write = |path: String, text: &str| {
            fs::create_dir_all(sys.join(&path).parent().unwrap()).unwrap();
            fs::write(sys.join(path), text).unwrap();
        };
        for (controller, subsystem, transport) in [(0, 1, "pcie"), (1, 0, "pcie"), (2, 1, "tcp")] {
            write(format!("nvme{controller}/cntlid"), &controller.to_string());
            write(format!("nvme{controller}/transport"), transport);
            let subsystem = format!("class/nvme-subsystem/nvme-subsys{subsystem}");
            write(format!("{subsystem}/model"), "a drive");
            let name = format!("nvme{controller}");
            symlink(sys.join(&name), sys.join(subsystem).join(name)).unwrap();
        }
        let disks = [
            ("nvme1n1", "class/nvme-subsystem/nvme-subsys1", "2", "0"),
            ("nvme1c0n1", "nvme0", "2", "1"),
            ("nvme1n2", "nvme2", "1", "0"),
            ("nvme0n1", "nvme1", "1", "0"),
        ];
        for (minor, (name, parent, namespace, hidden)) in disks.into_iter().enumerate() {
            write(format!("block/{name}/nsid"), namespace);
            write(format!("block/{name}/hidden"), hidden);
            write(format!("block/{name}/dev"), &format!("259:{minor}"));
            symlink(sys.join(parent), sys.join("block").join(name).join("device")).unwrap();
        }
        let found = |name| {
            let drive = Topology::under(sys, &Sysfs::at(sys.join("block").join(name))).unwrap();
            let shown = |node: &Node| format!("{} {}", node.namespace, node.path.display());
            (drive.nodes.iter().map(shown).collect::<Vec<_>>().join(", "), drive.is_on_fabric())
        };
        assert_eq!(found("nvme1n1"), ("1 /dev/nvme1n2, 2 /dev/nvme1n1".into(), true));
        assert_eq!(found("nvme1n2"), found("nvme1n1"));
        assert_eq!(found("nvme0n1"), ("1 /dev/nvme0n1".into(), false));
    }
}
