//! Which block devices belong to one NVMe drive.
//!
//! Names say nothing: `nvme1n1` can sit behind `nvme0`, and need not be namespace 1. Only the
//! links in sysfs are followed.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::drive::sysfs::{self, entries, incomplete};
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
    pub fn of(disk: &Sysfs) -> io::Result<Option<Self>> {
        Self::under(Path::new("/sys"), disk)
    }

    /// The hidden disks, one for each controller, that carry a multipath device's transfers.
    pub fn routes_under(disk: &Sysfs) -> io::Result<Vec<Sysfs>> {
        let Some(namespace) = sysfs::text(disk, "nsid")? else { return Ok(Vec::new()) };
        let mut routes = Vec::new();
        for other in Family::of(Path::new("/sys"), disk)?.disks {
            if is_route(&other)? && sysfs::text(&other, "nsid")?.as_ref() == Some(&namespace) {
                routes.push(other);
            }
        }
        Ok(routes)
    }

    /// Whether other hosts may be using the drive too.
    pub fn is_on_fabric(&self) -> bool {
        is_fabric(&self.transport)
    }

    fn under(sys: &Path, disk: &Sysfs) -> io::Result<Option<Self>> {
        if sysfs::text(disk, "nsid")?.is_none() {
            return Ok(None);
        }
        let Family { controllers, disks } = Family::of(sys, disk)?;
        let nodes = disks.iter().filter_map(|disk| node(disk).transpose());
        let mut nodes = nodes.collect::<io::Result<Vec<_>>>()?;
        nodes.sort_by_key(|node| (node.namespace, node.path.clone()));
        let mut transports = Vec::new();
        for controller in &controllers {
            transports.extend(sysfs::text(controller, "transport")?);
        }
        // A guess could make it a fabric, where detached namespaces raise no doubt.
        let transport = transports.into_iter().max_by_key(|name| is_fabric(name));
        let transport = transport.ok_or_else(|| incomplete("a controller of the drive"))?;
        Ok(Some(Self { nodes, transport }))
    }
}

/// The folders of one drive.
struct Family {
    controllers: Vec<Sysfs>,
    disks: Vec<Sysfs>,
}

impl Family {
    fn of(sys: &Path, disk: &Sysfs) -> io::Result<Self> {
        // A controller; or with multipath the subsystem, whose folder links to its controllers.
        let parent = parent_of(disk);
        for subsystem in entries(&sys.join("class/nvme-subsystem"))? {
            let members = match entries(subsystem.folder()) {
                // Another drive was unplugged just now.
                Err(_) if !subsystem.folder().try_exists()? => continue,
                members => members?,
            };
            if subsystem != parent && !members.contains(&parent) {
                continue;
            }
            let mut controllers = Vec::new();
            for member in members {
                controllers.extend(sysfs::text(&member, "cntlid")?.map(|_| member));
            }
            let mut disks = entries(&sys.join("block"))?;
            let is_ours = |parent| parent == subsystem || controllers.contains(&parent);
            disks.retain(|disk| is_ours(parent_of(disk)));
            if disks.contains(disk) {
                return Ok(Self { controllers, disks });
            }
        }
        Err(incomplete("the drive's namespaces"))
    }
}

fn is_fabric(transport: &str) -> bool {
    !LOCAL_TRANSPORTS.contains(&transport)
}

fn parent_of(disk: &Sysfs) -> Sysfs {
    Sysfs::at(disk.folder().join("device"))
}

fn is_route(disk: &Sysfs) -> io::Result<bool> {
    Ok(sysfs::text(disk, "hidden")?.is_some_and(|hidden| hidden != "0"))
}

/// `None` for a route of a multipath device, which has no node of its own.
fn node(disk: &Sysfs) -> io::Result<Option<Node>> {
    if is_route(disk)? {
        return Ok(None);
    }
    let namespace = sysfs::text(disk, "nsid")?.and_then(|text| text.parse().ok());
    let medium = sysfs::number(disk)?.map(MediumId::Device);
    let node = |(namespace, medium)| Node { namespace, path: disk.node(), medium };
    Ok(namespace.zip(medium).map(node))
}

#[cfg(test)]
mod tests {
    use std::fs;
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
        let look = |name| Topology::under(sys, &Sysfs::at(sys.join("block").join(name)));
        let found = |name| {
            let drive = look(name).unwrap().unwrap();
            let shown = |node: &Node| format!("{} {}", node.namespace, node.path.display());
            (drive.nodes.iter().map(shown).collect::<Vec<_>>().join(", "), drive.is_on_fabric())
        };
        assert_eq!(found("nvme1n1"), ("1 /dev/nvme1n2, 2 /dev/nvme1n1".into(), true));
        assert_eq!(found("nvme1n2"), found("nvme1n1"));
        assert_eq!(found("nvme0n1"), ("1 /dev/nvme0n1".into(), false));

        // Neither a sibling nor a transport that cannot be read is taken for none.
        fs::remove_file(sys.join("block/nvme1n2/nsid")).unwrap();
        fs::create_dir(sys.join("block/nvme1n2/nsid")).unwrap();
        look("nvme1n1").unwrap_err();
        fs::remove_file(sys.join("nvme1/transport")).unwrap();
        look("nvme0n1").unwrap_err();
        write("nvme1/transport".into(), "pcie");
        fs::remove_dir_all(sys.join("class/nvme-subsystem/nvme-subsys0")).unwrap();
        look("nvme0n1").unwrap_err();
    }
}
