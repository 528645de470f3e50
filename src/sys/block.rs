//! Block device ioctls, of linux/fs.h, linux/blkpg.h, linux/loop.h and linux/raid/md_u.h.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

const BLKFLSBUF: libc::Ioctl = libc::_IO(0x12, 97);
const BLKRRPART: libc::Ioctl = libc::_IO(0x12, 95);
const BLKPG: libc::Ioctl = libc::_IO(0x12, 105);
const BLKPG_DEL_PARTITION: i32 = 2;
const LOOP_GET_STATUS64: libc::Ioctl = 0x4C05;
const STOP_ARRAY: libc::Ioctl = libc::_IO(9, 0x32);

/// Writes out a block device's dirty pages and drops all its cached ones.
pub fn flush_buffers(device: &File) -> io::Result<()> {
    // SAFETY: BLKFLSBUF takes no argument.
    if unsafe { libc::ioctl(device.as_raw_fd(), BLKFLSBUF, 0) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}

/// Stops an MD array and frees its members. Fails as busy while another program has it open.
pub fn stop_array(array: &File) -> io::Result<()> {
    // SAFETY: STOP_ARRAY takes no argument.
    if unsafe { libc::ioctl(array.as_raw_fd(), STOP_ARRAY, 0) } < 0 {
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
