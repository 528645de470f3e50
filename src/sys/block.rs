//! Block device ioctls.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};
use zeroize::Zeroizing;

const BLKFLSBUF: libc::Ioctl = libc::_IO(0x12, 97);
const BLKRRPART: libc::Ioctl = libc::_IO(0x12, 95);
const BLKPG: libc::Ioctl = libc::_IO(0x12, 105);
const BLKPG_DEL_PARTITION: i32 = 2;
const DM_TABLE_STATUS: libc::Ioctl = libc::_IOWR::<MapperCall>(0xFD, 12);
const DM_STATUS_TABLE_FLAG: u32 = 1 << 4;
const DM_BUFFER_FULL_FLAG: u32 = 1 << 8;
const DM_SECURE_DATA_FLAG: u32 = 1 << 15;
/// Room for about a thousand lines.
const DM_TABLE_BYTES: usize = 64 << 10;
const LOOP_GET_STATUS64: libc::Ioctl = 0x4C05;

/// Writes out a block device's dirty pages and drops all its cached ones.
pub fn flush_buffers(device: &File) -> io::Result<()> {
    // SAFETY: BLKFLSBUF takes no argument.
    if unsafe { libc::ioctl(device.as_raw_fd(), BLKFLSBUF, 0) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}

/// What `stat` says of a loop device's backing file, even one that has no name any more.
pub struct LoopBacking {
    pub dev: u64,
    pub ino: u64,
    pub rdev: u64,
}

pub fn loop_backing(device: &File) -> io::Result<LoopBacking> {
    let mut info = [0u64; 29];
    // SAFETY: the kernel writes one `struct loop_info64`, which is these 232 bytes.
    if unsafe { libc::ioctl(device.as_raw_fd(), LOOP_GET_STATUS64, info.as_mut_ptr()) } < 0 {
        return Err(io::Error::last_os_error());
    }
    let [dev, ino, rdev, ..] = info;
    Ok(LoopBacking { dev, ino, rdev })
}

/// Has the kernel drop a disk's partitions and read its table again.
pub fn reread_partitions(disk: &File) -> io::Result<()> {
    // SAFETY: BLKRRPART takes no argument.
    if unsafe { libc::ioctl(disk.as_raw_fd(), BLKRRPART, 0) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}

/// `struct blkpg_partition` of linux/blkpg.h.
#[repr(C)]
struct Partition {
    start: i64,
    length: i64,
    number: i32,
    unused_names: [u8; 128],
}

/// `struct blkpg_ioctl_arg`.
#[repr(C)]
struct PartitionCall {
    operation: i32,
    flags: i32,
    length: i32,
    partition: *const Partition,
}

/// Has the kernel forget one partition. The disk itself does not change.
pub fn delete_partition(disk: &File, number: i32) -> io::Result<()> {
    let partition = Partition { start: 0, length: 0, number, unused_names: [0; 128] };
    let (length, operation) = (size_of::<Partition>() as i32, BLKPG_DEL_PARTITION);
    let call = PartitionCall { operation, flags: 0, length, partition: &raw const partition };
    // SAFETY: the kernel only reads `call` and the `partition` that it points to, which outlive it.
    if unsafe { libc::ioctl(disk.as_raw_fd(), BLKPG, &raw const call) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}

/// `struct dm_ioctl` of linux/dm-ioctl.h.
#[repr(C)]
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
struct MapperCall {
    version: [u32; 3],
    data_size: u32,
    data_start: u32,
    target_count: u32,
    open_count: i32,
    flags: u32,
    event_number: u32,
    padding: u32,
    device: u64,
    names: [u8; 264],
}

/// `struct dm_target_spec`. Its parameters follow it as text.
#[repr(C)]
#[derive(FromBytes)]
struct MapperTarget {
    start: u64,
    length: u64,
    status: i32,
    next: u32,
    kind: [u8; 16],
}

/// One `linear` line of a device-mapper table.
pub struct LinearLine {
    pub sectors: Range<u64>,
    /// `MAJOR:MINOR OFFSET`.
    pub parameters: String,
}

/// The table of a device-mapper device; `None` unless all of it is linear.
pub fn linear_table(control: &File, device: u64) -> io::Result<Option<Vec<LinearLine>>> {
    // Another kind of table may hold a key.
    let mut buffer = Zeroizing::new(vec![0u8; DM_TABLE_BYTES]);
    let call = MapperCall {
        version: [4, 0, 0],
        data_size: DM_TABLE_BYTES as u32,
        data_start: size_of::<MapperCall>() as u32,
        flags: DM_STATUS_TABLE_FLAG | DM_SECURE_DATA_FLAG,
        device,
        ..MapperCall::new_zeroed()
    };
    buffer[..size_of::<MapperCall>()].copy_from_slice(call.as_bytes());
    // SAFETY: the kernel reads and writes at most the `data_size` bytes that `buffer` has.
    if unsafe { libc::ioctl(control.as_raw_fd(), DM_TABLE_STATUS, buffer.as_mut_ptr()) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(linear_lines(&buffer))
}

fn linear_lines(answer: &[u8]) -> Option<Vec<LinearLine>> {
    let (call, _) = MapperCall::read_from_prefix(answer).ok()?;
    let targets =
        answer.get(call.data_start as usize..).filter(|_| call.flags & DM_BUFFER_FULL_FLAG == 0)?;
    let mut next = 0;
    let line = |_| {
        let (target, rest) = MapperTarget::read_from_prefix(targets.get(next..)?).ok()?;
        next = target.next as usize;
        let rest = target.kind.starts_with(b"linear\0").then_some(rest)?;
        let parameters = CStr::from_bytes_until_nul(rest).ok()?.to_str().ok()?.into();
        Some(LinearLine { sectors: target.start..target.start + target.length, parameters })
    };
    (0..call.target_count).map(line).collect()
}
