//! A PSID revert, the same over ATA, NVMe and SCSI.

use std::io;
use std::time::{Duration, Instant};

use super::{ata, nvme, scsi};
use crate::base::IoFault;
use crate::sys::sg::Data;
use crate::wire;
use crate::wire::locking::Locking;
use crate::wire::opal::{self, Answer, Packet, Psid, RECEIVE_BYTES, Session, Status};

const POLL: Duration = Duration::from_millis(50);
const SESSION_PATIENCE: Duration = Duration::from_mins(1);
/// A drive that does not encrypt may erase its medium before it answers.
const REVERT_PATIENCE: Duration = Duration::from_hours(1);

/// One protocol's two commands that carry Opal. Each goes on record, without its data.
pub trait Port {
    /// Sends `packet` once, whatever happens: a drive counts wrong PSIDs.
    fn send_packet(&mut self, com_id: u16, packet: &mut Packet) -> io::Result<()>;

    fn receive_packet(&mut self, com_id: u16) -> io::Result<Vec<u8>>;
}

pub enum RevertError {
    /// The drive is known not to have run it.
    NotRun(io::Error),
    /// It was sent, and no result came back.
    Unanswered(io::Error),
}

/// It changes nothing.
pub fn discover(port: &mut dyn Port) -> io::Result<Locking> {
    Locking::decode(&port.receive_packet(opal::DISCOVERY)?)
        .ok_or_else(|| IoFault::Unsupported.error("its answer to Level 0 Discovery is blank"))
}

/// Tries `psid` once, and reverts the drive if it is right.
pub fn revert(port: &mut dyn Port, com_id: u16, psid: &Psid) -> Result<(), RevertError> {
    let session = start_session(port, com_id, psid).map_err(RevertError::NotRun)?;
    let (status, _) = call(port, com_id, opal::revert(com_id, session), REVERT_PATIENCE)
        .map_err(RevertError::Unanswered)?;
    if status == Status::SUCCESS {
        return Ok(());
    }
    // If this fails, the session lasts until the drive loses power.
    let _ = call(port, com_id, opal::end_session(com_id, session), SESSION_PATIENCE);
    let cause = format!("the drive took the PSID, and turned the revert down ({status})");
    Err(RevertError::NotRun(io::Error::other(cause)))
}

fn start_session(port: &mut dyn Port, com_id: u16, psid: &Psid) -> io::Result<Session> {
    let cause = match call(port, com_id, opal::start_session(com_id, psid), SESSION_PATIENCE) {
        Ok((Status::SUCCESS, Some(session))) => return Ok(session),
        Ok((Status::NOT_AUTHORIZED, _)) => {
            "the drive rejected the PSID as wrong, and allows only a few tries".into()
        }
        Ok((Status::LOCKED_OUT, _)) => {
            "the drive has had too many wrong PSIDs, and takes none until it loses power".into()
        }
        Ok((status, _)) => format!("the drive opened no session for the PSID ({status})"),
        Err(error) => format!("the drive did not say whether the PSID is right ({error})"),
    };
    Err(io::Error::other(cause))
}

fn call(
    port: &mut dyn Port,
    com_id: u16,
    mut packet: Packet,
    patience: Duration,
) -> io::Result<(Status, Option<Session>)> {
    port.send_packet(com_id, &mut packet)?;
    let began = Instant::now();
    loop {
        match Answer::decode(&port.receive_packet(com_id)?) {
            Some(Answer::Ended(status, session)) => return Ok((status, session)),
            Some(Answer::Pending) if began.elapsed() < patience => std::thread::sleep(POLL),
            Some(Answer::Pending) => return Err(io::Error::other("it took too long")),
            None => return Err(io::Error::other("its answer holds no result")),
        }
    }
}

impl Port for ata::Link<'_> {
    fn send_packet(&mut self, com_id: u16, packet: &mut Packet) -> io::Result<()> {
        let command = wire::ata::Command::TrustedSend(com_id);
        let registers = self.execute(command, &mut **packet, ata::COMMAND_TIMEOUT)?;
        ata::accepted(command, registers).map(drop)
    }

    fn receive_packet(&mut self, com_id: u16) -> io::Result<Vec<u8>> {
        let (command, mut answer) =
            (wire::ata::Command::TrustedReceive(com_id), vec![0; RECEIVE_BYTES]);
        let registers = self.execute(command, &mut answer, ata::COMMAND_TIMEOUT)?;
        ata::accepted(command, registers).map(|_| answer)
    }
}

impl Port for nvme::Link<'_> {
    fn send_packet(&mut self, com_id: u16, packet: &mut Packet) -> io::Result<()> {
        self.require_with(wire::nvme::Command::SecuritySend(com_id), &mut **packet).map(drop)
    }

    fn receive_packet(&mut self, com_id: u16) -> io::Result<Vec<u8>> {
        self.demand(wire::nvme::Command::SecurityReceive(com_id), |answer| Some(answer.to_vec()))
    }
}

impl Port for scsi::Link<'_> {
    fn send_packet(&mut self, com_id: u16, packet: &mut Packet) -> io::Result<()> {
        let command = wire::scsi::Command::SecurityOut(com_id);
        let sent = self.exchange(&command, Data::Out(&**packet));
        sent.map(drop).map_err(|failure| failure.of(command.name()))
    }

    fn receive_packet(&mut self, com_id: u16) -> io::Result<Vec<u8>> {
        let (command, mut answer) =
            (wire::scsi::Command::SecurityIn(com_id), vec![0; RECEIVE_BYTES]);
        let received = self.exchange(&command, Data::In(&mut answer));
        received.map(|_| answer).map_err(|failure| failure.of(command.name()))
    }
}
