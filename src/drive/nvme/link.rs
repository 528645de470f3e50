//! Admin commands to one drive, each on record.

use std::io;
use std::time::Duration;

use super::{Completion, Transfer, Transport};
use crate::base::IoFault;
use crate::drive::{CommandLog, CommandRecord};
use crate::sys::AlignedBuffer;
use crate::wire::nvme::{Command, Namespace};

/// Ten times the kernel's default. A timeout resets the controller, which would cut short a
/// Format of any of its namespaces, and a drive that is formatting may be slow to answer.
const TIMEOUT: Duration = Duration::from_mins(10);

pub struct Link<'a> {
    pub transport: &'a dyn Transport,
    pub log: CommandLog,
}

impl<'a> Link<'a> {
    pub fn new(transport: &'a dyn Transport) -> Self {
        Self { transport, log: CommandLog::default() }
    }

    /// Sends a command that moves no data.
    pub fn send(&mut self, command: Command) -> io::Result<Completion> {
        self.send_within(command, TIMEOUT)
    }

    pub fn send_within(&mut self, command: Command, timeout: Duration) -> io::Result<Completion> {
        self.exchange(command, &mut [], timeout)
    }

    /// [`Self::send`], where anything but success is an error. Gives dword 0 of the completion.
    pub fn require(&mut self, command: Command) -> io::Result<u32> {
        self.require_with(command, &mut [])
    }

    /// The same for a command that moves `data`.
    pub fn require_with(&mut self, command: Command, data: &mut [u8]) -> io::Result<u32> {
        let Completion { status, result } = self.exchange(command, data, TIMEOUT)?;
        if status.succeeded() {
            return Ok(result);
        }
        Err(status.fault().error(format!("the drive answered {} with {status}", command.name())))
    }

    /// The decoded answer. `None` if the drive turned the question down, or talked nonsense.
    pub fn ask<T>(
        &mut self,
        command: Command,
        decode: impl FnOnce(&[u8]) -> Option<T>,
    ) -> io::Result<Option<T>> {
        let mut answer = AlignedBuffer::new(command.answer_bytes());
        let status = self.exchange(command, &mut answer, TIMEOUT)?.status;
        if status.is_from_path() {
            return Err(IoFault::Transport.error(format!("{} was {status}", command.name())));
        }
        Ok(status.succeeded().then(|| decode(&answer)).flatten())
    }

    /// [`Self::ask`], for a question that every drive must answer.
    pub fn demand<T>(
        &mut self,
        command: Command,
        decode: impl FnOnce(&[u8]) -> Option<T>,
    ) -> io::Result<T> {
        let unusable = || format!("the drive gave no usable answer to {}", command.name());
        self.ask(command, decode)?.ok_or_else(|| IoFault::Unsupported.error(unusable()))
    }

    /// Fails if the namespace is no longer as it was `identified`.
    pub fn check_namespace(&mut self, namespace: u32, identified: &Namespace) -> io::Result<()> {
        if self.ask(Command::IdentifyNamespace(namespace), Namespace::decode)? == Some(*identified)
        {
            return Ok(());
        }
        Err(IoFault::Lost
            .error("the namespace was replaced, resized or given another block format"))
    }

    fn exchange(
        &mut self,
        command: Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> io::Result<Completion> {
        let ended = self.transport.send(command, Transfer { data, metadata: &mut [] }, timeout);
        // A path error is made up by the host, so it is no answer of the drive's.
        let status = ended.as_ref().ok().map(|end| end.status).filter(|it| !it.is_from_path());
        let entry = command.entry();
        self.log.add(CommandRecord {
            name: command.name(),
            opcode: format!("{:02X}h", entry.opcode),
            feature: 0,
            count: 0,
            lba: u64::from(entry.dwords[1]) << 32 | u64::from(entry.dwords[0]),
            succeeded: status.is_some_and(|status| status.succeeded()),
            status: status.map(|status| status.code()),
            error: status.map(|status| status.code_type()),
            times: 1,
        });
        ended
    }
}
