//! Block device ioctls.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

const BLKFLSBUF: libc::Ioctl = libc::_IO(0x12, 97);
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
