//! The host's conversation with a drive, with every command on record.

use std::io;
use std::time::Duration;

use super::{COMMAND_TIMEOUT, Drive};
use crate::drive::store::kept_from_evidence;
use crate::drive::{CommandLog, CommandRecord};
use crate::wire::ata::{BLOCK, Command, Identify, PasswordBlock, Registers};

pub struct Link<'a> {
    pub drive: &'a dyn Drive,
    pub log: CommandLog,
}

impl<'a> Link<'a> {
    pub fn new(drive: &'a dyn Drive) -> Self {
        // What was repaired before now is no part of this conversation.
        drive.take_repairs();
        Self { drive, log: CommandLog::default() }
    }

    /// Sends a command that has no data.
    pub fn send(&mut self, command: Command) -> io::Result<Registers> {
        self.execute(command, &mut [], COMMAND_TIMEOUT)
    }

    pub fn send_password(
        &mut self,
        command: Command,
        block: &PasswordBlock,
    ) -> io::Result<Registers> {
        self.execute(command, &mut *block.encode(), COMMAND_TIMEOUT)
    }

    /// Sends a command that returns one block, and fails unless the drive accepts it.
    pub fn fetch(&mut self, command: Command) -> io::Result<[u8; BLOCK]> {
        let mut block = [0; BLOCK];
        accepted(command, self.execute(command, &mut block, COMMAND_TIMEOUT)?).map(|_| block)
    }

    /// Sends a command that has no data, and fails unless the drive accepts it.
    pub fn require(&mut self, command: Command) -> io::Result<Registers> {
        accepted(command, self.send(command)?)
    }

    pub fn identify(&mut self) -> io::Result<Identify> {
        Identify::decode(&self.fetch(Command::Identify)?).map_err(io::Error::other)
    }

    pub fn execute(
        &mut self,
        command: Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> io::Result<Registers> {
        if self.drive.traits().is_evidence && !command.only_reads() {
            return Err(kept_from_evidence());
        }
        self.collect_repairs();
        let result = self.drive.execute(&command, data, timeout);
        tracing::debug!(command = command.name(), ?result);
        self.log.add(record(command, result.as_ref().ok()));
        self.collect_repairs();
        result
    }

    fn collect_repairs(&mut self) {
        self.drive.take_repairs().into_iter().for_each(|repair| self.log.add(repair));
    }
}

/// `answer` is `None` if there was none.
pub fn record(command: Command, answer: Option<&Registers>) -> CommandRecord {
    let task = command.encode();
    CommandRecord {
        name: command.name().into(),
        opcode: format!("{:02X}h", task.command),
        feature: task.feature,
        count: task.count,
        lba: task.lba | u64::from(task.device & 0x0F) << 24,
        succeeded: answer.is_some_and(Registers::succeeded),
        status: answer.map(|registers| registers.status),
        error: answer.map(|registers| registers.error),
        times: 1,
    }
}

/// Turns a drive's refusal into an error that names the command.
pub fn accepted(command: Command, registers: Registers) -> io::Result<Registers> {
    if registers.succeeded() {
        Ok(registers)
    } else {
        Err(io::Error::other(format!("the drive refused {} ({registers})", command.name())))
    }
}
