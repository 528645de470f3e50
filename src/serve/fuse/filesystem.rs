//! Turns the kernel's requests into calls on the tree.

use std::ffi::OsStr;
use std::io;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenAccMode, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyWrite, Request, TimeOrNow, WriteFlags,
};

use super::control;
use super::node::{Kind, Node};
use super::tree::{Handle, Tree};

/// Sizes change, and so does the file that `disk` names, so the kernel may remember nothing.
const NO_CACHING: Duration = Duration::ZERO;
const MAX_WRITE_BYTES: u32 = 1 << 20;
/// Asynchronous requests that the kernel sends before it queues them.
const MAX_BACKGROUND: u16 = 64;

/// Sends the error, or else what `success` makes of the value.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $success:expr) => {
        match $result {
            Ok($value) => $success,
            Err(error) => $reply.error(error),
        }
    };
}

impl Filesystem for Tree {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_ASYNC_DIO | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let accepted = config.add_capabilities(wanted & config.capabilities()).is_ok()
            && config.set_max_write(MAX_WRITE_BYTES).is_ok()
            && config.set_max_background(MAX_BACKGROUND).is_ok();
        if accepted { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) }
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.node(parent).and_then(|parent| {
            let child = self.children(parent)?.into_iter().find(|(child, _)| name == *child);
            self.attributes(child.ok_or(Errno::ENOENT)?.1, None)
        });
        answer!(reply, found, found => reply.entry(&NO_CACHING, &found, Generation(0)));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        let found = self.node(inode).and_then(|node| self.attributes(node, handle));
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
        let unchanged = self.node(inode).and_then(|node| {
            self.check_writable(node)?;
            let now = self.attributes(node, None)?;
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
        let entries = self.node(inode).and_then(|node| {
            Ok([vec![(".", node), ("..", Node::ROOT)], self.children(node)?].concat())
        });
        answer!(reply, entries, entries => {
            for ((name, node), next) in entries.into_iter().zip(1..).skip(offset as usize) {
                if reply.add(node.number(), next, node.kind.file_type(), name) {
                    break;
                }
            }
            reply.ok();
        });
    }

    /// Direct I/O keeps the page cache out of reads and writes, so they agree with other fronts'.
    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = self.node(inode).and_then(|node| {
            if flags.acc_mode() != OpenAccMode::O_RDONLY {
                self.check_writable(node)?;
            }
            let mut how = FopenFlags::FOPEN_DIRECT_IO;
            how.set(FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES, node.kind == Kind::Disk);
            Ok((self.open(node, request.pid())?, how))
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
        answer!(reply, self.handle(handle), handle => match &*handle {
            Handle::Disk(disk) => {
                disk.read(offset, length, |read| answer!(reply, read, data => reply.data(data)));
            }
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
        let written = self.handle(handle).and_then(|handle| match &*handle {
            Handle::Disk(disk) => {
                let count = disk.write(offset, data)?;
                // With direct I/O the kernel sends no fsync of its own for O_SYNC and O_DSYNC.
                if flags.0 & libc::O_DSYNC != 0 {
                    disk.sync()?;
                }
                Ok(count)
            }
            Handle::Control(export) => control::obey(export, data).map(|()| data.len()),
            Handle::Text(_) => Err(Errno::EBADF),
        });
        answer!(reply, written, count => reply.written(count as u32));
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        let synced = self.with_disk(handle, |disk| disk.sync()).unwrap_or(Ok(()));
        answer!(reply, synced, () => reply.ok());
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
        let done = self.with_disk(handle, |disk| disk.fallocate(offset, length, mode));
        answer!(reply, done.unwrap_or(Err(Errno::EOPNOTSUPP)), () => reply.ok());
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
        let found =
            self.with_disk(handle, |disk| disk.seek(offset as u64, whence == libc::SEEK_HOLE));
        answer!(reply, found.unwrap_or(Err(Errno::EINVAL)), found => reply.offset(found as i64));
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
        self.close(handle);
        reply.ok();
    }
}
