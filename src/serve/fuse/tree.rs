//! The files of the mount, and the handles that are open on them.

use std::collections::HashMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use fuser::{Errno, FileAttr, FileHandle, INodeNo, Notifier};
use parking_lot::RwLock;
use rustix::process::{getegid, geteuid};

use super::disk::OpenDisk;
use super::node::{FILES, Kind, Node};
use crate::serve::gate::Front;
use crate::serve::{Export, Exports};

const MAX_HANDLES: usize = 4096;
/// Programs such as cp size their reads by it.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

pub enum Handle {
    Disk(OpenDisk),
    /// A JSON file as it was when opened, so that a reader never sees parts of two versions.
    Text(Vec<u8>),
    Control(Arc<Export>),
}

struct Folder {
    export: Arc<Export>,
    era: Arc<AtomicU32>,
}

pub struct Tree {
    folders: Vec<Folder>,
    handles: RwLock<HashMap<FileHandle, Arc<Handle>>>,
    next_handle: AtomicU64,
    kernel: Arc<OnceLock<Notifier>>,
    mounted: SystemTime,
}

impl Tree {
    pub fn new(exports: &Exports, kernel: Arc<OnceLock<Notifier>>) -> Self {
        let folder = |export: &Arc<Export>| Folder { export: export.clone(), era: Arc::default() };
        Self {
            folders: exports.all().iter().map(folder).collect(),
            handles: RwLock::default(),
            next_handle: 1.into(),
            kernel,
            mounted: SystemTime::now(),
        }
    }

    pub fn node(&self, number: INodeNo) -> Result<Node, Errno> {
        let node = Node::from_number(number);
        node.filter(|node| node.index < self.folders.len()).ok_or(Errno::ENOENT)
    }

    pub fn children(&self, parent: Node) -> Result<Vec<(&str, Node)>, Errno> {
        let child = |kind, index: usize| {
            let era = if kind == Kind::Disk { self.folders[index].era.load(SeqCst) } else { 0 };
            Node { kind, index, era }
        };
        match parent.kind {
            Kind::Root => {
                let names = self.folders.iter().map(|folder| folder.export.name());
                Ok(names.zip(0..).map(|(name, at)| (name, child(Kind::Folder, at))).collect())
            }
            Kind::Folder => Ok(FILES.map(|(name, kind)| (name, child(kind, parent.index))).into()),
            _ => Err(Errno::ENOTDIR),
        }
    }

    pub fn attributes(&self, node: Node, handle: Option<FileHandle>) -> Result<FileAttr, Errno> {
        let export = &self.folders[node.index].export;
        let (perm, size) = match node.kind {
            Kind::Root | Kind::Folder => (0o500, 0),
            Kind::Disk if export.policy().read_only => (0o400, export.size()),
            Kind::Disk => (0o600, export.size()),
            Kind::Control => (0o200, 0),
            Kind::Status | Kind::Report => {
                match handle.map(|h| self.handle(h)).transpose()?.as_deref() {
                    Some(Handle::Text(text)) => (0o400, text.len() as u64),
                    _ => (0o400, text(export, node.kind)?.len() as u64),
                }
            }
        };
        let time = self.mounted;
        Ok(FileAttr {
            ino: node.number(),
            size,
            blocks: size.div_ceil(512),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: node.kind.file_type(),
            perm,
            nlink: 1,
            uid: geteuid().as_raw(),
            gid: getegid().as_raw(),
            rdev: 0,
            blksize: PREFERRED_IO_BYTES,
            flags: 0,
        })
    }

    pub fn check_writable(&self, node: Node) -> Result<(), Errno> {
        match node.kind {
            Kind::Disk if self.folders[node.index].export.policy().read_only => Err(Errno::EROFS),
            Kind::Disk | Kind::Control => Ok(()),
            _ => Err(Errno::EACCES),
        }
    }

    pub fn open(&self, node: Node, pid: u32) -> Result<FileHandle, Errno> {
        let export = &self.folders[node.index].export;
        let handle = match node.kind {
            Kind::Root | Kind::Folder => return Err(Errno::EISDIR),
            Kind::Disk => Handle::Disk(self.attach(node, pid)?),
            Kind::Status | Kind::Report => Handle::Text(text(export, node.kind)?),
            Kind::Control => Handle::Control(export.clone()),
        };
        let mut handles = self.handles.write();
        if handles.len() >= MAX_HANDLES {
            return Err(Errno::ENFILE);
        }
        let number = FileHandle(self.next_handle.fetch_add(1, Relaxed));
        handles.insert(number, handle.into());
        Ok(number)
    }

    fn attach(&self, node: Node, pid: u32) -> Result<OpenDisk, Errno> {
        let Folder { export, era } = &self.folders[node.index];
        let session = export.attach(Front::Fuse, format!("pid {pid}")).map_err(|error| {
            tracing::warn!("refused to open `disk`: {error}");
            if export.status().state == "quarantined" { Errno::EACCES } else { Errno::EBUSY }
        })?;
        // On ESTALE the kernel looks the name up again.
        if era.load(SeqCst) != node.era {
            return Err(Errno::ESTALE);
        }
        let (era, kernel) = (era.clone(), self.kernel.clone());
        session.on_revoke(move || retire(node, &era, &kernel));
        if session.is_revoked() { Err(Errno::EBUSY) } else { Ok(OpenDisk(session)) }
    }

    pub fn handle(&self, number: FileHandle) -> Result<Arc<Handle>, Errno> {
        self.handles.read().get(&number).cloned().ok_or(Errno::EBADF)
    }

    pub fn with_disk<T>(
        &self,
        number: FileHandle,
        work: impl FnOnce(&OpenDisk) -> Result<T, Errno>,
    ) -> Option<Result<T, Errno>> {
        match self.handle(number).as_deref() {
            Ok(Handle::Disk(disk)) => Some(work(disk)),
            Ok(_) => None,
            Err(error) => Some(Err(*error)),
        }
    }

    pub fn close(&self, number: FileHandle) {
        self.handles.write().remove(&number);
    }
}

/// Ends a `disk` file's era, and drops the pages that mmap and sendfile have cached of it.
fn retire(node: Node, era: &AtomicU32, kernel: &OnceLock<Notifier>) {
    if era.compare_exchange(node.era, node.era.wrapping_add(1), SeqCst, SeqCst).is_ok()
        && let Some(kernel) = kernel.get()
        && let Err(error) = kernel.inval_inode(node.number(), 0, 0)
    {
        tracing::warn!("cannot drop the cached pages of a FUSE file: {error}");
    }
}

fn text(export: &Export, kind: Kind) -> Result<Vec<u8>, Errno> {
    if kind == Kind::Report {
        return Ok(export.last_report().map_or(b"null\n".into(), |stored| stored.bytes.clone()));
    }
    let status = serde_json::to_string_pretty(&export.status()).map_err(|_| Errno::EIO)?;
    Ok((status + "\n").into())
}
