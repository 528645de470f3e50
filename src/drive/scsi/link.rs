//! Sends a SCSI drive commands, and keeps the record of them.

use std::io;

use super::device::Drive;
use super::failure::{Failure, RESERVATION_CONFLICT};
use crate::drive::{CommandLog, CommandRecord};
use crate::sys::sg::Data;
use crate::wire::scsi::{CHECK_CONDITION, Command, Condition, GOOD, SenseData};

/// Whether a drive takes reads and writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Ready,
    Reserved,
    Unready(SenseData),
}

impl State {
    pub fn condition(self) -> Option<Condition> {
        match self {
            Self::Unready(sense) => Some(sense.condition()),
            Self::Ready | Self::Reserved => None,
        }
    }

    /// The drive is sanitizing or formatting itself.
    pub fn is_erasing(self) -> bool {
        matches!(self.condition(), Some(Condition::Sanitizing | Condition::Formatting))
    }

    /// An error unless the drive is ready.
    pub fn check(self) -> io::Result<()> {
        let failure = match self {
            Self::Ready => return Ok(()),
            Self::Reserved => Failure::Reserved,
            Self::Unready(sense) => Failure::Sense(sense),
        };
        Err(failure.fault().error(failure.to_string()))
    }
}

pub struct Link<'a> {
    pub drive: &'a Drive,
    pub log: CommandLog,
}

impl<'a> Link<'a> {
    pub fn new(drive: &'a Drive) -> Self {
        Self { drive, log: CommandLog::default() }
    }

    /// Gives what the drive answered.
    pub fn run(&mut self, command: &Command) -> Result<Vec<u8>, Failure> {
        let (parameters, mut answer) =
            (command.parameters(), vec![0; command.answer_bytes().into()]);
        let data = match (parameters.is_empty(), answer.is_empty()) {
            (false, _) => Data::Out(&parameters),
            (_, false) => Data::In(&mut answer),
            _ => Data::None,
        };
        let missing = self.exchange(command, data)?;
        answer.truncate(answer.len().saturating_sub(missing));
        Ok(answer)
    }

    /// For a command whose data is the caller's. Gives how many bytes were not transferred.
    pub fn exchange(&mut self, command: &Command, data: Data<'_>) -> Result<usize, Failure> {
        let result = self.drive.execute(command, data);
        self.log.add(record(command, result.as_ref().err()));
        result
    }

    /// An answer that the drive need not have. Only a drive that cannot be reached is an error.
    pub fn ask(&mut self, command: &Command) -> io::Result<Option<Vec<u8>>> {
        match self.run(command) {
            Ok(answer) => Ok(Some(answer)),
            Err(failure) if failure.is_unreachable() => Err(failure.of(command.name())),
            Err(_) => Ok(None),
        }
    }

    /// By TEST UNIT READY.
    pub fn state(&mut self) -> io::Result<State> {
        let command = Command::TestUnitReady;
        match self.run(&command) {
            Ok(_) => Ok(State::Ready),
            Err(Failure::Reserved) => Ok(State::Reserved),
            Err(failure) if failure.is_unreachable() => Err(failure.of(command.name())),
            Err(Failure::Sense(sense)) => Ok(State::Unready(sense)),
            Err(failure) => Err(failure.of(command.name())),
        }
    }

    /// By REQUEST SENSE, which is where the standard puts an erase's progress.
    pub fn state_on_request(&mut self) -> io::Result<State> {
        let sense = self.ask(&Command::RequestSense)?.and_then(|data| SenseData::decode(&data));
        let is_trouble = |sense: &SenseData| {
            !matches!(sense.condition(), Condition::Fine | Condition::Attention)
        };
        Ok(sense.filter(is_trouble).map_or(State::Ready, State::Unready))
    }
}

/// The report has ATA's fields. They hold the command's second and third byte, the SCSI status
/// and the sense key.
fn record(command: &Command, failure: Option<&Failure>) -> CommandRecord {
    let cdb = command.cdb();
    let answer = match failure {
        None => Some((GOOD, 0)),
        Some(Failure::Sense(data)) => Some((CHECK_CONDITION, data.sense.0)),
        Some(Failure::Reserved) => Some((RESERVATION_CONFLICT, 0)),
        Some(_) => None,
    };
    CommandRecord {
        name: command.name().into(),
        opcode: format!("{:02X}h", cdb[0]),
        feature: cdb[1].into(),
        count: cdb[2].into(),
        lba: 0,
        succeeded: failure.is_none(),
        status: answer.map(|(status, _)| status),
        error: answer.map(|(_, key)| key),
        times: 1,
    }
}
