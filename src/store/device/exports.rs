//! The files and devices that the kernel itself serves to other machines. It opens most of them
//! without a claim, so only its configuration shows them.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::sysfs::Sysfs;
use super::{MediumId, inquiry};

/// A server within the kernel.
struct Server {
    name: &'static str,
    /// The tool that configures it.
    tool: &'static str,
    module: &'static str,
    /// The way from the root of configfs to each export, where `*` is any name.
    folders: &'static str,
    /// The path that an export serves now.
    served: fn(&Sysfs) -> Option<String>,
}

const SERVERS: [Server; 3] = [
    Server {
        name: "NVMe target",
        tool: "nvmetcli",
        module: "nvmet",
        folders: "nvmet/subsystems/*/namespaces/*",
        served: |it| it.text("device_path").filter(|_| it.flag("enable") == Some(true)),
    },
    Server {
        name: "SCSI target",
        tool: "targetcli",
        module: "target_core_mod",
        folders: "target/core/*/*",
        served: |it| backstore_path(&it.text("info")?).filter(|_| it.flag("enable") != Some(false)),
    },
    Server {
        name: "USB gadget",
        tool: "its file in configfs",
        module: "usb_f_mass_storage",
        folders: "usb_gadget/*/functions/*/*",
        served: |it| it.text("file"),
    },
];

pub struct Export {
    pub medium: MediumId,
    pub server: &'static str,
    pub tool: &'static str,
}

/// `configfs` is asked where that is mounted, if a server is loaded.
pub fn all(configfs: impl Fn() -> Option<PathBuf>) -> Vec<Export> {
    let mut exports = Vec::new();
    for server in &SERVERS {
        let module = Sysfs::at(Path::new("/sys/module").join(server.module));
        // Each export holds its module, as other modules do. One that is built in has no count.
        let modules = || module.entries("holders").len() as u64;
        let users = module.integer("refcnt").map(|all| all.saturating_sub(modules()));
        if users == Some(0) || !module.folder().exists() {
            continue;
        }
        let Some(root) = configfs() else {
            let why = io::Error::other("configfs is not mounted, so its exports cannot be listed");
            users.inspect(|_| _ = inquiry::required::<()>(module.folder(), Err(why)));
            continue;
        };
        let folders = matching(root, server.folders).into_iter().map(Sysfs::at);
        let media = folders.filter_map(|export| medium_of(&export, server));
        exports.extend(media.map(|medium| Export {
            medium,
            server: server.name,
            tool: server.tool,
        }));
    }
    exports
}

fn medium_of(export: &Sysfs, server: &Server) -> Option<MediumId> {
    let path = (server.served)(export)?;
    // The kernel claims the device of an iblock backstore, so an erase cannot.
    let is_claimed = export.text("info").is_some_and(|info| info.contains("iBlock device"));
    let found = MediumId::at(path.as_ref());
    if found.is_none() && !is_claimed {
        // The kernel keeps serving a file that was renamed, under its old name.
        let why = format!("the kernel's {} exports {path}, which is no longer there", server.name);
        inquiry::required::<()>(export.folder(), Err(io::Error::other(why)));
    }
    found
}

fn matching(root: PathBuf, pattern: &str) -> Vec<PathBuf> {
    let children = |folder: &PathBuf| {
        let listed = inquiry::optional(folder, fs::read_dir(folder));
        listed.into_iter().flatten().flatten().map(|entry| entry.path())
    };
    pattern.split('/').fold(vec![root], |folders, name| match name {
        "*" => folders.iter().flat_map(children).collect(),
        _ => folders.iter().map(|folder| folder.join(name)).collect(),
    })
}

/// From the `info` of a backstore: a fileio's file, or an iblock's device.
fn backstore_path(info: &str) -> Option<String> {
    let between = |before, after| info.split_once(before)?.1.rsplit_once(after);
    let (path, _) =
        between("File: ", "  Size: ").or_else(|| between("UDEV PATH: ", "  readonly"))?;
    Some(path.into())
}
