//! Asks overlayfs which of its layers hold a file. It has no call for that, so two others stand in.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

const FIDEDUPERANGE: libc::Ioctl = libc::_IOWR::<[u64; 3]>(0x94, 54);
/// From linux/fcntl.h: a handle that only identifies, which overlayfs gives since Linux 6.6.
const AT_HANDLE_FID: libc::c_int = 0x200;
const MAX_HANDLE_BYTES: usize = 128;
/// From `struct ovl_fh` in fs/overlayfs/overlayfs.h: where its magic number and its flags lie.
const MAGIC: (usize, u8) = (4, 0xFB);
const IS_UPPER: (usize, u8) = (6, 1 << 2);

/// `struct file_dedupe_range` of linux/fs.h, with one destination.
#[repr(C)]
#[derive(Default)]
struct Dedupe {
    offset: u64,
    length: u64,
    destinations: u16,
    reserved: [u16; 3],
    descriptor: i64,
    destination_offset: u64,
    bytes_deduped: u64,
    status: i32,
    padding: u32,
}

/// `struct file_handle` of name_to_handle_at(2).
#[repr(C)]
struct Handle {
    length: u32,
    kind: i32,
    bytes: [u8; MAX_HANDLE_BYTES],
}

/// Whether the file began in a lower layer, even if it has been copied up since. Its handle is
/// then that of the lower file.
pub fn has_lower_file(file: &File) -> io::Result<bool> {
    let mut handle =
        Handle { length: MAX_HANDLE_BYTES as u32, kind: 0, bytes: [0; MAX_HANDLE_BYTES] };
    let (mut mount, flags): (libc::c_int, _) = (0, libc::AT_EMPTY_PATH | AT_HANDLE_FID);
    let (call, descriptor) = (libc::SYS_name_to_handle_at, file.as_raw_fd());
    // SAFETY: the path is a C string, `handle` has the room that it states, and `mount` is an int.
    if unsafe {
        libc::syscall(call, descriptor, c"".as_ptr(), &raw mut handle, &raw mut mount, flags)
    } < 0
    {
        return Err(io::Error::last_os_error());
    }
    if handle.bytes[MAGIC.0] != MAGIC.1 {
        return Err(io::ErrorKind::Unsupported.into());
    }
    Ok(handle.bytes[IS_UPPER.0] & IS_UPPER.1 == 0)
}

/// Whether the file has not been copied up. overlayfs refuses to deduplicate such a file with
/// `EPERM`. Any other file refuses differently, since the two ranges are the same byte.
pub fn is_only_below(file: &File) -> bool {
    let descriptor = file.as_raw_fd().into();
    let mut request = Dedupe { length: 1, destinations: 1, descriptor, ..Dedupe::default() };
    // SAFETY: `request` has the kernel's layout, and the one destination that it announces.
    let answer = unsafe { libc::ioctl(file.as_raw_fd(), FIDEDUPERANGE, &raw mut request) };
    answer == 0 && request.status == -libc::EPERM
}
