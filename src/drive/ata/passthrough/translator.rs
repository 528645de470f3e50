//! One ATA command there and back, with every way in which the trip can go wrong.

use std::io;
use std::time::{Duration, Instant};

use super::failure::Failure;
use super::transport::Transport;
use crate::base::{IoFault, random_bytes};
use crate::drive::ata::COMMAND_TIMEOUT;
use crate::drive::store::kept_from_evidence;
use crate::sys::AlignedBuffer;
use crate::sys::sg::{Completion, Data};
use crate::wire::ata::{BLOCK, Command, Identify, Registers, Width};
use crate::wire::locking::Locking;
use crate::wire::opal;
use crate::wire::scsi::{self, AtaReturn, PassThrough, Sense};

/// A device may hold several unit attentions, and each takes the place of one command.
const ATTENTIONS: usize = 4;
/// In `driver_status`, this says only that there is sense data.
const DRIVER_SENSE: u16 = 0x08;
const HOST_TIMED_OUT: u16 = 0x03;
const HOST_RESET: u16 = 0x08;
const MEDIUM_ERROR: u8 = 0x3;
const FIXED_SENSE: u8 = 0x70;
/// How much of an address fixed sense has room for.
const FIXED_ADDRESS_MASK: u64 = 0xFF_FFFF;

pub struct Translator {
    pub transport: Box<dyn Transport>,
    /// The translator takes only the 12-byte CDB.
    pub short_cdbs: bool,
    /// The translator is the kernel's libata.
    pub is_libata: bool,
    /// The drive is evidence.
    pub only_reads: bool,
    pub sector_size: u32,
    /// libata passes no TRUSTED command through, as is its default (`allow_tpm=0`).
    forbids_trusted: bool,
    /// Fills a buffer before a read. Being random, it is on no medium, so any of it that is left
    /// afterwards shows a transfer that the adapter cut short without saying so.
    poison: [u8; BLOCK],
    /// Where reads land. For an unaligned buffer the kernel would substitute one of its own,
    /// full of zeros.
    landing: AlignedBuffer,
}

/// What the drive said.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub registers: Registers,
    /// The sector of a failed read or write that the registers name.
    pub failing_lba: Option<u64>,
    /// The registers came in the layout that has no room for their upper bytes.
    pub in_fixed_sense: bool,
}

impl Translator {
    pub fn new(transport: Box<dyn Transport>, is_libata: bool) -> io::Result<Self> {
        let (poison, landing) = (random_bytes()?, AlignedBuffer::new(BLOCK));
        Ok(Self {
            transport,
            short_cdbs: false,
            is_libata,
            only_reads: false,
            sector_size: 512,
            forbids_trusted: false,
            poison,
            landing,
        })
    }

    /// The data of a SCSI command that reads up to `length` bytes.
    pub fn ask(&self, cdb: &[u8], length: u8) -> Result<Vec<u8>, Failure> {
        let mut answer = vec![0; length.into()];
        self.send_scsi(cdb, &mut Data::In(&mut answer)).map(|()| answer)
    }

    /// Asks libata for errors in the sense layout that holds every register. Otherwise it cuts
    /// off the failing LBA, and the reason for a failed SANITIZE. The drive sees nothing of this,
    /// and the choice lasts as long as the kernel's disk.
    pub fn ask_for_descriptor_sense(&self) {
        const HEADER: usize = 4;
        const LENGTH: u8 = 16;
        const CONTROL_PAGE: u8 = 0x0A;
        const D_SENSE: u8 = 0x04;
        if !self.is_libata || self.only_reads {
            return;
        }
        // MODE SENSE (6) without block descriptors, then MODE SELECT (6) in page format.
        let chosen =
            self.ask(&[0x1A, 0x08, CONTROL_PAGE, 0, LENGTH, 0], LENGTH).and_then(|mut page| {
                page[..HEADER].fill(0);
                page[HEADER + 2] |= D_SENSE;
                self.send_scsi(&[0x15, 0x10, 0, 0, LENGTH, 0], &mut Data::Out(&page))
            });
        if let Err(failure) = chosen {
            tracing::debug!("libata keeps to fixed sense, so errors say less: {failure}");
        }
    }

    /// Level 0 Discovery, by SECURITY PROTOCOL IN. libata translates that, though it forbids the
    /// ATA command itself.
    pub fn discover_locking(&self) -> Result<Option<Locking>, Failure> {
        let mut answer = [0; BLOCK];
        self.send_as_security_protocol(opal::DISCOVERY, &mut Data::In(&mut answer))?;
        Ok(Locking::decode(&answer))
    }

    /// The length is in bytes, since libata has long overlooked the bit that makes it blocks.
    fn send_as_security_protocol(&self, com_id: u16, data: &mut Data<'_>) -> Result<(), Failure> {
        let (opcode, attempts) =
            if matches!(data, Data::Out(_)) { (0xB5, 1) } else { (0xA2, ATTENTIONS) };
        let (com_id, length) = (com_id.to_be_bytes(), (data.len() as u32).to_be_bytes());
        let cdb = [&[opcode, opal::PROTOCOL][..], &com_id, &[0, 0], &length, &[0, 0]].concat();
        let completion = send(&*self.transport, &cdb, data, COMMAND_TIMEOUT, attempts)?;
        if completion.status == scsi::GOOD { Ok(()) } else { Err(unanswered(&completion)) }
    }

    fn send_scsi(&self, cdb: &[u8], data: &mut Data<'_>) -> Result<(), Failure> {
        let completion = send(&*self.transport, cdb, data, COMMAND_TIMEOUT, ATTENTIONS)?;
        if completion.status == scsi::GOOD { Ok(()) } else { Err(unanswered(&completion)) }
    }

    pub fn identify(&mut self) -> Result<Identify, Failure> {
        let mut block = [0; BLOCK];
        let Answer { registers, .. } =
            self.run(&Command::Identify, &mut Data::In(&mut block), COMMAND_TIMEOUT)?;
        if !registers.succeeded() {
            return Err(Failure::Link(format!("IDENTIFY DEVICE failed ({registers})")));
        }
        Identify::decode(&block).map_err(|cause| Failure::Link(cause.into()))
    }

    /// Runs a command once. The buffer of a read changes only if all of it was read.
    pub fn run(
        &mut self,
        command: &Command,
        data: &mut Data<'_>,
        timeout: Duration,
    ) -> Result<Answer, Failure> {
        if self.only_reads && !command.only_reads() {
            return Err(Failure::Rejected(kept_from_evidence().to_string()));
        }
        if let Command::TrustedSend(com_id) | Command::TrustedReceive(com_id) = *command
            && self.forbids_trusted
        {
            let done =
                Answer { registers: Registers::OK, failing_lba: None, in_fixed_sense: false };
            return self.send_as_security_protocol(com_id, data).map(|()| done);
        }
        let answer = self.pass_through(command, data, timeout);
        // The way is settled by the discovery that comes first, so that no PSID goes both ways.
        if *command == Command::TrustedReceive(opal::DISCOVERY)
            && self.is_libata
            && matches!(answer, Err(Failure::Rejected(_)))
        {
            self.forbids_trusted = true;
            return self.run(command, data, timeout);
        }
        answer
    }

    fn pass_through(
        &mut self,
        command: &Command,
        data: &mut Data<'_>,
        timeout: Duration,
    ) -> Result<Answer, Failure> {
        let wrapped = PassThrough::new(command, self.sector_size);
        let cdb = if self.short_cdbs { wrapped.encode_12() } else { Some(wrapped.encode_16()) };
        let cdb =
            cdb.ok_or_else(|| Failure::Rejected("the adapter carries no 48-bit commands".into()))?;
        // A unit attention can mean another drive, so nothing else is sent again unchecked.
        let attempts = if matches!(command, Command::Identify | Command::CheckPowerMode) {
            ATTENTIONS
        } else {
            1
        };
        let transport = &*self.transport;
        // libata gives the registers with every real bad sector, and makes one up after a reset.
        let may_be_bad_sector =
            !self.is_libata && matches!(command, Command::Read { .. } | Command::Write { .. });
        let trip = |data: &mut Data<'_>| {
            let completion = send(transport, &cdb, data, timeout, attempts)?;
            match interpret(command, &wrapped, &completion, !matches!(data, Data::None)) {
                Err(Failure::BadSector) if !may_be_bad_sector => Err(link_failure()),
                other => other,
            }
        };
        let Data::In(buffer) = data else { return trip(data) };
        if self.landing.len() < buffer.len() {
            self.landing = AlignedBuffer::new(buffer.len());
        }
        let landing = &mut self.landing[..buffer.len()];
        landing.chunks_mut(BLOCK).for_each(|block| block.copy_from_slice(&self.poison));
        let answer = trip(&mut Data::In(landing))?;
        if answer.registers.succeeded() {
            if landing.chunks(BLOCK).any(|block| block.ends_with(&self.poison[BLOCK - 16..])) {
                return Err(Failure::Link("the adapter reported success without the data".into()));
            }
            buffer.copy_from_slice(landing);
        }
        Ok(answer)
    }
}

fn send(
    transport: &dyn Transport,
    cdb: &[u8],
    data: &mut Data<'_>,
    timeout: Duration,
    attempts: usize,
) -> Result<Completion, Failure> {
    let lent = data.part(0..data.len());
    let started = Instant::now();
    let completion =
        transport.send(cdb, lent, timeout).map_err(|error| match IoFault::of(&error) {
            IoFault::Lost => Failure::Gone,
            IoFault::Shut => Failure::Forbidden,
            _ => Failure::Link(format!("the kernel did not send the command: {error}")),
        })?;
    // libata reports a timeout as an error, with whatever the registers held before.
    let succeeded = completion.status == scsi::GOOD
        || registers_of(&completion).is_some_and(|registers| registers.succeeded());
    if !succeeded && started.elapsed() >= timeout {
        return Err(Failure::TimedOut);
    }
    if !is_error_marked_as_timeout(&completion) {
        check_delivery(&completion)?;
    }
    if attempts > 1 && Sense::decode(&completion.sense).is_some_and(Sense::is_unit_attention) {
        return send(transport, cdb, data, timeout, attempts - 1);
    }
    Ok(completion)
}

fn interpret(
    command: &Command,
    wrapped: &PassThrough,
    completion: &Completion,
    has_data: bool,
) -> Result<Answer, Failure> {
    let sense = &completion.sense;
    let found = match AtaReturn::decode(sense, command.width()) {
        Some(found) if !found.whole && found.registers.succeeded() && has_outputs(command) => {
            return Err(Failure::Incomplete("the adapter returned only part of the registers"));
        }
        Some(found) => found,
        None if completion.status != scsi::GOOD || sense.iter().any(|byte| *byte != 0) => {
            return Err(unanswered(completion));
        }
        None if wrapped.wants_registers() => {
            return Err(Failure::Incomplete("the adapter returned no registers"));
        }
        None => AtaReturn { registers: Registers::OK, whole: true },
    };
    let registers = found.registers;
    if registers.damaged_in_transit() {
        return Err(Failure::Link("the data was damaged on the cable".into()));
    }
    if registers.succeeded() && completion.residual != 0 && has_data {
        let missing = completion.residual;
        return Err(Failure::Link(format!("the transfer ended {missing} bytes short")));
    }
    let in_fixed_sense = sense.first().is_some_and(|format| format & 0x7F == FIXED_SENSE);
    let named = if found.whole { Some(registers.lba) } else { low_address(sense) };
    let failing_lba = named.and_then(|named| failing_lba(command, &registers, named));
    Ok(Answer { registers, failing_lba, in_fixed_sense })
}

/// The low bytes of the address in fixed sense, unless the layout has lost those too.
fn low_address(sense: &[u8]) -> Option<u64> {
    let low = AtaReturn::decode(sense, Width::Lba28).filter(|found| found.whole)?;
    Some(low.registers.lba & FIXED_ADDRESS_MASK)
}

/// The sector of the request whose address ends as `named` does. No request is long enough to
/// hold two of them.
fn failing_lba(command: &Command, registers: &Registers, named: u64) -> Option<u64> {
    let (Command::Read { lba, sectors, .. } | Command::Write { lba, sectors, .. }) = *command
    else {
        return None;
    };
    let ahead = named.wrapping_sub(lba) & FIXED_ADDRESS_MASK;
    // After "not found" some drives leave the address as it was sent.
    let names_a_sector = registers.uncorrectable() || registers.not_found() && ahead > 0;
    (names_a_sector && ahead < sectors.into()).then_some(lba + ahead)
}

/// Whether the command's answer lies in the count and address registers.
fn has_outputs(command: &Command) -> bool {
    use Command::{AmacGetNative, CheckPowerMode, ReadNativeMax, Sanitize, SmartStatus, Unknown};
    matches!(
        command,
        ReadNativeMax(_) | AmacGetNative | Sanitize(_) | CheckPowerMode | SmartStatus | Unknown(_)
    )
}

fn registers_of(completion: &Completion) -> Option<Registers> {
    AtaReturn::decode(&completion.sense, Width::Lba28).map(|found| found.registers)
}

/// Some kernels before 6.12 give "timed out" for every command that the drive fails. Success is
/// never taken on those terms.
fn is_error_marked_as_timeout(completion: &Completion) -> bool {
    (completion.host_status, completion.status) == (HOST_TIMED_OUT, scsi::CHECK_CONDITION)
        && registers_of(completion).is_some_and(|registers| !registers.succeeded())
}

/// Fails if the command or its answer was lost on the way, whatever the sense data says.
fn check_delivery(completion: &Completion) -> Result<(), Failure> {
    let Completion { host_status, driver_status, status, .. } = *completion;
    let words = match (host_status, driver_status & 0x0F) {
        (0, 0 | DRIVER_SENSE) if matches!(status, scsi::GOOD | scsi::CHECK_CONDITION) => {
            return Ok(());
        }
        (0, 0 | DRIVER_SENSE) => "the adapter was busy",
        // No connection, a bad target, and a transport that has failed for good.
        (0x01 | 0x04 | 0x0F, _) => return Err(Failure::Gone),
        (HOST_TIMED_OUT, _) | (_, 0x06) if completion.sense.is_empty() => {
            return Err(Failure::TimedOut);
        }
        (HOST_TIMED_OUT | HOST_RESET, _) => "the drive was reset during the command",
        _ => "the adapter failed the command",
    };
    tracing::debug!(host_status, driver_status, status, words);
    Err(Failure::Link(words.into()))
}

fn unanswered(completion: &Completion) -> Failure {
    tracing::debug!(sense = hex::encode(&completion.sense), "no registers");
    match Sense::decode(&completion.sense) {
        Some(sense) if sense.is_unsupported() => {
            Failure::Rejected("the adapter rejected the command as unknown".into())
        }
        Some(Sense(MEDIUM_ERROR, ..)) => Failure::BadSector,
        Some(_) => link_failure(),
        None => Failure::Link("the adapter's answer makes no sense".into()),
    }
}

fn link_failure() -> Failure {
    Failure::Link("the link to the drive failed or was reset".into())
}
