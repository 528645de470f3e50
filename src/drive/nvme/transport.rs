//! The way to a drive: the kernel, or a model in the simulator.

use std::fs::File;
use std::io;
use std::time::Duration;

use super::Topology;
use crate::base::IoFault;
use crate::drive::diagnostics::send_nvme;
use crate::drive::store::kept_from_evidence;
use crate::store::Sysfs;
use crate::sys::nvme::Submission;
use crate::wire::nvme::{Command, Queue, Status};

/// The buffers of a command.
#[derive(Default)]
pub struct Transfer<'a> {
    pub data: &'a mut [u8],
    /// Empty unless the namespace keeps its metadata apart.
    pub metadata: &'a mut [u8],
}

#[derive(Clone, Copy, Debug)]
pub struct Completion {
    pub status: Status,
    /// Dword 0, in which Get Features answers.
    pub result: u32,
}

pub trait Transport: Send + Sync {
    /// `Err` if the drive gave no answer. When `timeout` passes, its controller is reset.
    fn send(
        &self,
        command: Command,
        transfer: Transfer<'_>,
        timeout: Duration,
    ) -> io::Result<Completion>;

    /// The drive's block devices as they are now.
    fn topology(&self) -> io::Result<Topology>;

    /// Lets time pass between two polls.
    fn pause(&self, time: Duration);
}

/// Commands go through the claimed block device itself, so they cannot reach another drive.
pub struct Kernel {
    pub device: File,
    pub sysfs: Sysfs,
    pub only_reads: bool,
}

impl Transport for Kernel {
    fn send(
        &self,
        command: Command,
        Transfer { data, metadata }: Transfer<'_>,
        timeout: Duration,
    ) -> io::Result<Completion> {
        if self.only_reads && !command.only_reads() {
            return Err(kept_from_evidence());
        }
        let entry = command.entry();
        let submission = Submission {
            admin: entry.queue == Queue::Admin,
            opcode: entry.opcode,
            namespace: entry.namespace,
            dwords: entry.dwords,
            data,
            metadata,
            timeout,
        };
        match send_nvme(&self.device, submission) {
            Ok((status, result)) => Ok(Completion { status: Status::new(status), result }),
            // The kernel's word for a command that it gave up on. The user stopped nothing.
            Err(error) if error.raw_os_error() == Some(libc::EINTR) => {
                Err(IoFault::Transport.error("the controller was reset before it answered"))
            }
            Err(error) if error.raw_os_error() == Some(libc::EWOULDBLOCK) => {
                Err(IoFault::Transport.error("no path to the drive is up"))
            }
            Err(error) => Err(error),
        }
    }

    fn topology(&self) -> io::Result<Topology> {
        Topology::of(&self.sysfs)?.ok_or_else(|| IoFault::Lost.error("it has left sysfs"))
    }

    fn pause(&self, time: Duration) {
        std::thread::sleep(time);
    }
}
