//! The SG_IO ioctl, which sends one SCSI command to a device.

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::ptr;
use std::time::Duration;

const SG_IO: libc::Ioctl = 0x2285;
/// The kernel keeps this much sense for a command.
const SENSE_BYTES: u8 = 96;

/// The data phase of a command.
pub enum Data<'a> {
    None,
    In(&'a mut [u8]),
    Out(&'a [u8]),
}

impl Data<'_> {
    pub fn len(&self) -> usize {
        match self {
            Self::None => 0,
            Self::In(bytes) => bytes.len(),
            Self::Out(bytes) => bytes.len(),
        }
    }

    /// Lends `range` of the bytes, in the same direction.
    pub fn part(&mut self, range: Range<usize>) -> Data<'_> {
        match self {
            Self::None => Data::None,
            Self::In(bytes) => Data::In(&mut bytes[range]),
            Self::Out(bytes) => Data::Out(&bytes[range]),
        }
    }
}

/// How a command ended. That the ioctl worked says nothing about any of these.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Completion {
    /// The SCSI status byte.
    pub status: u8,
    /// The adapter's verdict, a `DID_*` code.
    pub host_status: u16,
    pub driver_status: u16,
    /// Bytes that were asked for and not transferred.
    pub residual: i32,
    pub sense: Vec<u8>,
}

/// `struct sg_io_hdr` of `<scsi/sg.h>`.
#[repr(C)]
struct Header {
    interface_id: c_int,
    dxfer_direction: c_int,
    cmd_len: u8,
    mx_sb_len: u8,
    iovec_count: u16,
    dxfer_len: u32,
    dxferp: *mut c_void,
    cmdp: *const u8,
    sbp: *mut u8,
    timeout: u32,
    flags: u32,
    pack_id: c_int,
    usr_ptr: *mut c_void,
    status: u8,
    masked_status: u8,
    msg_status: u8,
    sb_len_wr: u8,
    host_status: u16,
    driver_status: u16,
    resid: c_int,
    duration: u32,
    info: u32,
}

#[cfg(target_pointer_width = "64")]
const _: () = assert!(size_of::<Header>() == 88);

/// Sends `cdb` and waits for it to end. When `timeout` passes the kernel resets the device.
pub fn send(
    device: &File,
    cdb: &[u8],
    data: Data<'_>,
    timeout: Duration,
) -> io::Result<Completion> {
    let (dxfer_direction, dxferp, length) = match data {
        Data::None => (-1, ptr::null_mut(), 0),
        Data::Out(bytes) => (-2, bytes.as_ptr().cast_mut().cast(), bytes.len()),
        Data::In(bytes) => (-3, bytes.as_mut_ptr().cast(), bytes.len()),
    };
    let mut sense = vec![0; SENSE_BYTES.into()];
    let mut header = Header {
        interface_id: b'S'.into(),
        dxfer_direction,
        cmd_len: cdb.len().try_into().map_err(|_| io::ErrorKind::InvalidInput)?,
        mx_sb_len: SENSE_BYTES,
        iovec_count: 0,
        dxfer_len: length.try_into().map_err(|_| io::ErrorKind::InvalidInput)?,
        dxferp,
        cmdp: cdb.as_ptr(),
        sbp: sense.as_mut_ptr(),
        timeout: milliseconds(timeout),
        flags: 0,
        pack_id: 0,
        usr_ptr: ptr::null_mut(),
        status: 0,
        masked_status: 0,
        msg_status: 0,
        sb_len_wr: 0,
        host_status: 0,
        driver_status: 0,
        resid: 0,
        duration: 0,
        info: 0,
    };
    // SAFETY: `header` has the kernel's layout. Its three buffers are as long as it says and
    // outlive the call, which is synchronous; the kernel writes only to `sense` and `Data::In`.
    if unsafe { libc::ioctl(device.as_raw_fd(), SG_IO, &raw mut header) } < 0 {
        return Err(io::Error::last_os_error());
    }
    sense.truncate(header.sb_len_wr.into());
    Ok(Completion {
        status: header.status,
        host_status: header.host_status,
        driver_status: header.driver_status,
        residual: header.resid,
        sense,
    })
}

/// Zero would select the kernel's default, and a wrapped value would reset a drive mid-erase.
fn milliseconds(timeout: Duration) -> u32 {
    u32::try_from(timeout.as_millis()).unwrap_or(u32::MAX).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timeouts_saturate_and_are_never_zero() {
        let longest_estimate = Duration::from_secs(65_534 * 60);
        assert_eq!(milliseconds(longest_estimate), 3_932_040_000);
        assert_eq!(milliseconds(2 * longest_estimate), u32::MAX);
        assert_eq!(milliseconds(Duration::MAX), u32::MAX);
        assert_eq!(milliseconds(Duration::ZERO), 1);
    }
}
