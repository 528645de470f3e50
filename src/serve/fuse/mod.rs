//! The disks as files: `DIR/NAME/disk`, `status.json`, `report.json` and `control`.

mod control;
mod disk;
mod dispatcher;
mod filesystem;
mod mount_point;
mod node;
mod tree;

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use fuser::{BackgroundSession, Config, MountOption, Session};
use tokio::runtime::Handle;

use super::Exports;
use crate::base::{Error, Result};
use dispatcher::{Dispatcher, THREADS};
use filesystem::Mounted;
use mount_point::NAME;
use tree::Tree;

pub struct Mount {
    folder: PathBuf,
    session: Option<BackgroundSession>,
}

impl Drop for Mount {
    fn drop(&mut self) {
        // A session unmounts by name, which would hit whatever lies on top.
        if matches!(mount_point::is_our_mount(&self.folder), Ok(false)) {
            tracing::warn!(
                "{} no longer shows our mount, so it is left alone",
                self.folder.display()
            );
            std::mem::forget(self.session.take());
        }
    }
}

/// Mounts the disks on `folder`, until the result is dropped.
pub fn mount(folder: &Path, exports: &Arc<Exports>, runtime: &Handle) -> Result<Mount> {
    mount_point::prepare(folder)?;
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    config.mount_options =
        vec![MountOption::FSName(NAME.into()), MountOption::NoExec, MountOption::NoAtime];
    let kernel = Arc::new(OnceLock::new());
    let tree = Tree::new(exports.clone(), kernel.clone());
    let mounted = Session::new(
        Mounted { tree, dispatcher: Dispatcher::new(runtime.clone()) },
        folder,
        &config,
    )
    .and_then(|session| {
        kernel.get_or_init(|| session.notifier());
        session.spawn()
    });
    let mounted = mounted.map_err(|error| {
        Error::refused(
            format!("cannot mount {}: {error}", folder.display()),
            "check that /dev/fuse can be opened and, unless you are root, that fuse3 is installed",
        )
    })?;
    tracing::info!("FUSE on {}", folder.display());
    Ok(Mount { folder: folder.into(), session: Some(mounted) })
}
