//! The ioctls that send one NVMe command through a namespace's block device.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

const NVME_IOCTL_ID: libc::Ioctl = libc::_IO(b'N' as u32, 0x40);
const NVME_IOCTL_ADMIN_CMD: libc::Ioctl = libc::_IOWR::<Passthru>(b'N' as u32, 0x41);
const NVME_IOCTL_IO_CMD: libc::Ioctl = libc::_IOWR::<Passthru>(b'N' as u32, 0x43);

/// One command. Its opcode says whether the buffers are read or written.
pub struct Submission<'a> {
    pub admin: bool,
    pub opcode: u8,
    pub namespace: u32,
    /// Command dwords 10 to 12. They must ask for no more than the buffers hold.
    pub dwords: [u32; 3],
    pub data: &'a mut [u8],
    pub metadata: &'a mut [u8],
    /// When this passes, the kernel resets the controller.
    pub timeout: Duration,
}

/// `struct nvme_passthru_cmd` of `<linux/nvme_ioctl.h>`.
#[repr(C)]
#[derive(Default)]
struct Passthru {
    opcode: u8,
    flags: u8,
    reserved: u16,
    nsid: u32,
    cdw2_to_3: [u32; 2],
    metadata: u64,
    addr: u64,
    metadata_len: u32,
    data_len: u32,
    cdw10_to_12: [u32; 3],
    cdw13_to_15: [u32; 3],
    timeout_ms: u32,
    result: u32,
}

const _: () = assert!(size_of::<Passthru>() == 72);

/// The identifier of the namespace that `device` is.
pub fn namespace_of(device: &File) -> io::Result<u32> {
    // SAFETY: NVME_IOCTL_ID takes no argument.
    match unsafe { libc::ioctl(device.as_raw_fd(), NVME_IOCTL_ID, 0) } {
        -1 => Err(io::Error::last_os_error()),
        identifier => Ok(identifier.cast_unsigned()),
    }
}

/// Waits for the command to end. Gives its status field, and dword 0 of its completion.
pub fn send(device: &File, submission: Submission<'_>) -> io::Result<(u16, u32)> {
    let describe = |buffer: &mut [u8]| {
        let length = u32::try_from(buffer.len()).map_err(|_| io::ErrorKind::InvalidInput)?;
        let address = if length == 0 { 0 } else { buffer.as_mut_ptr().expose_provenance() };
        io::Result::Ok((address as u64, length))
    };
    let (addr, data_len) = describe(submission.data)?;
    let (metadata, metadata_len) = describe(submission.metadata)?;
    let mut command = Passthru {
        opcode: submission.opcode,
        nsid: submission.namespace,
        metadata,
        addr,
        metadata_len,
        data_len,
        cdw10_to_12: submission.dwords,
        // Zero would select the kernel's 60 seconds.
        timeout_ms: u32::try_from(submission.timeout.as_millis()).unwrap_or(u32::MAX).max(1),
        ..Passthru::default()
    };
    let request = if submission.admin { NVME_IOCTL_ADMIN_CMD } else { NVME_IOCTL_IO_CMD };
    // SAFETY: `command` has the kernel's layout. Its two buffers are ours alone, are as long as
    // it says, and outlive the call, which is synchronous. The kernel maps no more than those.
    let status = unsafe { libc::ioctl(device.as_raw_fd(), request, &raw mut command) };
    if status < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok((status as u16, command.result))
}
