//! Turns the kernel's requests into calls on the tree.

use std::ffi::OsStr;
use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenAccMode, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyWrite, Request, TimeOrNow, WriteFlags,
};

use super::control;
use super::disk::OpenDisk;
use super::dispatcher::Dispatcher;
use super::node::{Kind, Node};
use super::tree::{Handle, Tree};

/// Sizes change, and so does the file that `disk` names, so the kernel may remember nothing.
const NO_CACHING: Duration = Duration::ZERO;
const MAX_WRITE_BYTES: u32 = 1 << 20;
/// Asynchronous requests that the kernel sends before it queues them. The queue is one for all
/// disks, so this is more than a hung one is likely to hold.
const MAX_BACKGROUND: u16 = 1024;

/// Sends the error, or else what `success` makes of the value.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $success:expr) => {
        match $result {
            Ok($value) => $success,
            Err(error) => $reply.error(error),
        }
    };
}

pub struct Mounted {
    pub tree: Tree,
    pub dispatcher: Dispatcher,
}

impl Mounted {
    /// Runs what may have to wait for the disk.
    fn on_disk(&self, disk: &Arc<OpenDisk>, work: impl FnOnce(&OpenDisk) + Send + 'static) {
        let held = disk.clone();
        self.dispatcher.run(disk.0.export(), move || work(&held));
    }

    /// `None` for any other file.
    fn disk(&self, handle: FileHandle) -> Option<Arc<OpenDisk>> {
        match self.tree.handle(handle).as_deref() {
            Ok(Handle::Disk(disk)) => Some(disk.clone()),
            _ => None,
        }
    }

    /// Whoever truncates a disk is likely to believe that it is now blank.
    fn warn_of_truncation(&self, node: Node) {
        if let (Kind::Disk, Ok(export)) = (node.kind, self.tree.export(node)) {
            export.note_refusal(&"truncating `disk` is ignored and erases nothing; write `erase SERIAL` to `control`");
        }
    }
}

impl Filesystem for Mounted {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_ASYNC_DIO | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let accepted = config.add_capabilities(wanted & config.capabilities()).is_ok()
            && config.set_max_write(MAX_WRITE_BYTES).is_ok()
            && config.set_max_background(MAX_BACKGROUND).is_ok();
        if accepted { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) }
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.tree.node(parent).and_then(|parent| {
            let child =
                self.tree.children(parent)?.into_iter().find(|(child, _)| name == child.as_str());
            self.tree.attributes(child.ok_or(Errno::ENOENT)?.1, None)
        });
        answer!(reply, found, found => reply.entry(&NO_CACHING, &found, Generation(0)));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        let found = self.tree.node(inode).and_then(|node| self.tree.attributes(node, handle));
        answer!(reply, found, found => reply.attr(&NO_CACHING, &found));
    }

    /// Nothing changes. `O_TRUNC`, which arrives without a handle, is ignored as on a block
    /// device. `ftruncate` fails, because its callers count on the cut part reading as zeros.
    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        _atime: Option<TimeOrNow>,
        _mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        handle: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _flags: Option<BsdFileFlags>,
        _kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let unchanged = self.tree.node(inode).and_then(|node| {
            self.tree.check_writable(node)?;
            let now = self.tree.attributes(node, None)?;
            if size.is_some_and(|to| to < now.size) {
                self.warn_of_truncation(node);
            }
            let resizes = size.is_some_and(|to| to != now.size && (to != 0 || handle.is_some()));
            if resizes || mode.or(uid).or(gid).is_some() { Err(Errno::EPERM) } else { Ok(now) }
        });
        answer!(reply, unchanged, now => reply.attr(&NO_CACHING, &now));
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let entries = self.tree.node(inode).and_then(|node| Ok((node, self.tree.children(node)?)));
        answer!(reply, entries, (node, children) => {
            // A child's place follows from its node, so a disk that comes or goes moves no other.
            let place = |child: &Node| u64::from(child.disk) * 8 + child.kind as u64 + 2;
            let children = children.iter().map(|(name, child)| (name.as_str(), *child, place(child)));
            let all = [(".", node, 1), ("..", Node::ROOT, 2)].into_iter().chain(children);
            for (name, node, place) in all.filter(|(.., place)| *place > offset) {
                if reply.add(node.number(), place, node.kind.file_type(), name) {
                    break;
                }
            }
            reply.ok();
        });
    }

    /// Direct I/O keeps the page cache out of reads and writes, so they agree with other fronts'.
    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = self.tree.node(inode).and_then(|node| {
            if flags.acc_mode() != OpenAccMode::O_RDONLY {
                self.tree.check_writable(node)?;
            }
            let mut how = FopenFlags::FOPEN_DIRECT_IO;
            how.set(FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES, node.kind == Kind::Disk);
            Ok((self.tree.open(node, request.pid())?, how))
        });
        answer!(reply, opened, (handle, how) => reply.opened(handle, how));
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        answer!(reply, self.tree.handle(handle), handle => match &*handle {
            Handle::Disk(disk) => self.on_disk(disk, move |disk| {
                disk.read(offset, length, |read| answer!(reply, read, data => reply.data(data)));
            }),
            Handle::Text(text) => {
                let rest = text.get(offset as usize..).unwrap_or_default();
                reply.data(&rest[..rest.len().min(length as usize)]);
            }
            Handle::Control(_) => reply.data(&[]),
        });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let Ok(handle) = self.tree.handle(handle) else { return reply.error(Errno::EBADF) };
        let export = match &*handle {
            Handle::Disk(disk) => disk.0.export().clone(),
            Handle::Control(export) => export.clone(),
            Handle::Text(_) => return reply.error(Errno::EBADF),
        };
        // With direct I/O the kernel sends no fsync of its own for O_SYNC and O_DSYNC.
        let (sync, ordered) = (flags.0 & libc::O_DSYNC != 0, export.clone());
        let write = move |data: &[u8]| {
            let written = match &*handle {
                Handle::Disk(disk) => disk.write(offset, data, sync),
                _ => control::obey(&ordered, data).map(|()| data.len()),
            };
            answer!(reply, written, count => reply.written(count as u32));
        };
        if let Some(_waiting) = self.dispatcher.wait_here() {
            return write(data);
        }
        let data = data.to_vec();
        self.dispatcher.hand_over(&export, move || write(&data));
    }

    /// The kernel sends this at each `close`, and passes no `sync` on.
    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let disk = self.disk(handle).filter(|disk| disk.may_have_unsaved());
        let Some(disk) = disk else { return reply.ok() };
        self.on_disk(&disk, move |disk| answer!(reply, disk.close(), () => reply.ok()));
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let Some(disk) = self.disk(handle) else { return reply.ok() };
        self.on_disk(&disk, move |disk| answer!(reply, disk.sync(), () => reply.ok()));
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let Some(disk) = self.disk(handle) else { return reply.error(Errno::EOPNOTSUPP) };
        self.on_disk(&disk, move |disk| {
            answer!(reply, disk.fallocate(offset, length, mode), () => reply.ok());
        });
    }

    /// The kernel asks only about `SEEK_DATA` and `SEEK_HOLE`.
    fn lseek(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let Some(disk) = self.disk(handle) else { return reply.error(Errno::EINVAL) };
        self.on_disk(&disk, move |disk| {
            let found = disk.seek(offset as u64, whence == libc::SEEK_HOLE);
            answer!(reply, found, found => reply.offset(found as i64));
        });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.tree.close(handle);
        reply.ok();
    }
}
