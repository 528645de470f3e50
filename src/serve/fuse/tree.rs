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
    Disk(Arc<OpenDisk>),
    /// A JSON file as it was when opened, so that a reader never sees parts of two versions.
    Text(Vec<u8>),
    Control(Arc<Export>),
}

pub struct Tree {
    exports: Arc<Exports>,
    /// The present era of each `disk` file that has been opened, by the number of its disk.
    eras: RwLock<HashMap<u32, Arc<AtomicU32>>>,
    handles: RwLock<HashMap<FileHandle, Arc<Handle>>>,
    next_handle: AtomicU64,
    kernel: Arc<OnceLock<Notifier>>,
    mounted: SystemTime,
}

impl Tree {
    pub fn new(exports: Arc<Exports>, kernel: Arc<OnceLock<Notifier>>) -> Self {
        let (eras, handles) = Default::default();
        Self { exports, eras, handles, next_handle: 1.into(), kernel, mounted: SystemTime::now() }
    }

    pub fn node(&self, number: INodeNo) -> Result<Node, Errno> {
        Node::from_number(number).ok_or(Errno::ENOENT)
    }

    pub fn export(&self, node: Node) -> Result<Arc<Export>, Errno> {
        self.exports.numbered(node.disk).ok_or(Errno::ENOENT)
    }

    pub fn children(&self, parent: Node) -> Result<Vec<(String, Node)>, Errno> {
        match parent.kind {
            Kind::Root => {
                let folder = |export: &Arc<Export>| {
                    (export.name().into(), Node { kind: Kind::Folder, disk: export.number, era: 0 })
                };
                Ok(self.exports.all().iter().map(folder).collect())
            }
            Kind::Folder => {
                let disk = self.export(parent)?.number;
                let present = self.eras.read().get(&disk).map_or(0, |era| era.load(SeqCst));
                let era = |kind| if kind == Kind::Disk { present } else { 0 };
                Ok(FILES
                    .map(|(name, kind)| (name.into(), Node { kind, disk, era: era(kind) }))
                    .into())
            }
            _ => Err(Errno::ENOTDIR),
        }
    }

    pub fn attributes(&self, node: Node, handle: Option<FileHandle>) -> Result<FileAttr, Errno> {
        let (perm, size) = match (node.kind, self.export(node)) {
            (Kind::Root, _) => (0o500, 0),
            (_, Err(error)) => return Err(error),
            (Kind::Folder, _) => (0o500, 0),
            (Kind::Disk, Ok(export)) if export.policy().read_only => (0o400, export.size()),
            (Kind::Disk, Ok(export)) => (0o600, export.size()),
            (Kind::Control, _) => (0o200, 0),
            (Kind::Status | Kind::Report, Ok(export)) => {
                match handle.map(|h| self.handle(h)).transpose()?.as_deref() {
                    Some(Handle::Text(text)) => (0o400, text.len() as u64),
                    _ => (0o400, text(&export, node.kind)?.len() as u64),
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
            Kind::Disk if self.export(node)?.policy().read_only => Err(Errno::EROFS),
            Kind::Disk | Kind::Control => Ok(()),
            _ => Err(Errno::EACCES),
        }
    }

    pub fn open(&self, node: Node, pid: u32) -> Result<FileHandle, Errno> {
        let export = &self.export(node)?;
        let handle = match node.kind {
            Kind::Root | Kind::Folder => return Err(Errno::EISDIR),
            Kind::Disk => Handle::Disk(self.attach(export, node, pid)?.into()),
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

    fn attach(&self, export: &Arc<Export>, node: Node, pid: u32) -> Result<OpenDisk, Errno> {
        let era = self.era_of(export);
        let session = export.attach(Front::Fuse, format!("pid {pid}")).map_err(|error| {
            tracing::warn!("refused to open `disk`: {error}");
            if export.status().state == "quarantined" { Errno::EACCES } else { Errno::EBUSY }
        })?;
        // On ESTALE the kernel looks the name up again.
        if era.load(SeqCst) != node.era {
            return Err(Errno::ESTALE);
        }
        let kernel = self.kernel.clone();
        session.on_revoke(move || retire(node, &era, &kernel));
        if session.is_revoked() { Err(Errno::EBUSY) } else { Ok(OpenDisk(session)) }
    }

    fn era_of(&self, export: &Export) -> Arc<AtomicU32> {
        let mut eras = self.eras.write();
        eras.retain(|disk, _| self.exports.numbered(*disk).is_some());
        eras.entry(export.number).or_default().clone()
    }

    pub fn handle(&self, number: FileHandle) -> Result<Arc<Handle>, Errno> {
        self.handles.read().get(&number).cloned().ok_or(Errno::EBADF)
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
