//! Reads the table or the status of a device-mapper device, or removes it.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};
use zeroize::Zeroizing;

const DM_DEV_REMOVE: libc::Ioctl = libc::_IOWR::<Call>(0xFD, 4);
const DM_DEV_STATUS: libc::Ioctl = libc::_IOWR::<Call>(0xFD, 7);
const DM_TABLE_STATUS: libc::Ioctl = libc::_IOWR::<Call>(0xFD, 12);
const DM_STATUS_TABLE_FLAG: u32 = 1 << 4;
const DM_BUFFER_FULL_FLAG: u32 = 1 << 8;
/// Without it, asking a thin pool for its status commits its metadata.
const DM_NOFLUSH_FLAG: u32 = 1 << 11;
const DM_SECURE_DATA_FLAG: u32 = 1 << 15;
/// Room for about a thousand lines.
const ANSWER_BYTES: usize = 64 << 10;

/// `struct dm_ioctl` of linux/dm-ioctl.h.
#[repr(C)]
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
struct Call {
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
struct Target {
    start: u64,
    length: u64,
    status: i32,
    next: u32,
    kind: [u8; 16],
}

/// One line as `dmsetup table` or `dmsetup status` shows it.
pub struct Line {
    pub sectors: Range<u64>,
    pub kind: String,
    /// A table may hold a key.
    pub parameters: Zeroizing<String>,
}

pub fn table(device: u64) -> io::Result<Vec<Line>> {
    ask(device, DM_STATUS_TABLE_FLAG)
}

pub fn status(device: u64) -> io::Result<Vec<Line>> {
    ask(device, DM_NOFLUSH_FLAG)
}

/// How many have it open. Each device that is built on it counts once.
pub fn open_count(device: u64) -> io::Result<usize> {
    let answer = call(DM_DEV_STATUS, device, 0)?;
    let (call, _) = Call::read_from_prefix(&answer).map_err(|_| io::ErrorKind::InvalidData)?;
    usize::try_from(call.open_count).map_err(io::Error::other)
}

/// Fails as busy while anything has it open.
pub fn remove(device: u64) -> io::Result<()> {
    call(DM_DEV_REMOVE, device, 0).map(drop)
}

fn ask(device: u64, flags: u32) -> io::Result<Vec<Line>> {
    let answer = call(DM_TABLE_STATUS, device, flags)?;
    lines(&answer).ok_or_else(|| io::Error::other("the device-mapper table is too long"))
}

fn call(request: libc::Ioctl, device: u64, flags: u32) -> io::Result<Zeroizing<Vec<u8>>> {
    let control = File::open("/dev/mapper/control")?;
    let mut buffer = Zeroizing::new(vec![0u8; ANSWER_BYTES]);
    let call = Call {
        version: [4, 0, 0],
        data_size: ANSWER_BYTES as u32,
        data_start: size_of::<Call>() as u32,
        flags: flags | DM_SECURE_DATA_FLAG,
        device,
        ..Call::new_zeroed()
    };
    buffer[..size_of::<Call>()].copy_from_slice(call.as_bytes());
    // SAFETY: the kernel reads and writes at most the `data_size` bytes that `buffer` has.
    if unsafe { libc::ioctl(control.as_raw_fd(), request, buffer.as_mut_ptr()) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(buffer)
}

fn lines(answer: &[u8]) -> Option<Vec<Line>> {
    let (call, _) = Call::read_from_prefix(answer).ok()?;
    let is_whole = call.flags & DM_BUFFER_FULL_FLAG == 0;
    let targets = answer.get(call.data_start as usize..).filter(|_| is_whole)?;
    let text = |bytes| Some(CStr::from_bytes_until_nul(bytes).ok()?.to_str().ok()?.to_owned());
    let mut next = 0;
    let line = |_| {
        let bytes = targets.get(next..)?;
        let (target, rest) = Target::read_from_prefix(bytes).ok()?;
        next = target.next as usize;
        Some(Line {
            sectors: target.start..target.start + target.length,
            kind: text(&bytes[std::mem::offset_of!(Target, kind)..])?,
            parameters: text(rest)?.into(),
        })
    };
    (0..call.target_count).map(line).collect()
}
