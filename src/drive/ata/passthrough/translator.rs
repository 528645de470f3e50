//! One ATA command there and back, with every way in which the trip can go wrong.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use super::transport::Transport;
use crate::base::random_bytes;
use crate::drive::ata::COMMAND_TIMEOUT;
use crate::sys::AlignedBuffer;
use crate::sys::sg::{Completion, Data};
use crate::wire::ata::{BLOCK, Command, Identify, Registers, Width};
use crate::wire::scsi::{self, AtaReturn, PassThrough, Sense};

/// A device may hold several unit attentions, and each takes the place of one command.
const ATTEMPTS: usize = 4;
/// In `driver_status`, this says only that there is sense data.
const DRIVER_SENSE: u16 = 0x08;
const HOST_TIMED_OUT: u16 = 0x03;

pub struct Translator {
    pub transport: Box<dyn Transport>,
    /// The translator takes only the 12-byte CDB.
    pub short_cdbs: bool,
    pub sector_size: u32,
    /// Fills a buffer before a read. Being random, it is on no medium, so any of it that is left
    /// afterwards shows a transfer that the adapter cut short without saying so.
    poison: [u8; BLOCK],
}

impl Translator {
    pub fn new(transport: Box<dyn Transport>) -> io::Result<Self> {
        Ok(Self { transport, short_cdbs: false, sector_size: 512, poison: random_bytes()? })
    }

    /// The data of a SCSI command that reads up to `length` bytes.
    pub fn ask(&self, cdb: &[u8], length: u8) -> io::Result<Vec<u8>> {
        let mut answer = vec![0; length.into()];
        let completion = self.send(cdb, &mut Data::In(&mut answer), COMMAND_TIMEOUT, ATTEMPTS)?;
        if completion.status == scsi::GOOD { Ok(answer) } else { Err(unanswered(&completion)) }
    }

    pub fn identify(&self) -> io::Result<Identify> {
        let mut block = [0; BLOCK];
        let registers = self.read(&Command::Identify, &mut block, COMMAND_TIMEOUT)?;
        if !registers.succeeded() {
            return Err(io::Error::other(format!("IDENTIFY DEVICE failed ({registers})")));
        }
        Identify::decode(&block).map_err(|cause| io::Error::new(ErrorKind::InvalidData, cause))
    }

    /// Runs a command that reads. `buffer` changes only if all of it was read.
    pub fn read(
        &self,
        command: &Command,
        buffer: &mut [u8],
        timeout: Duration,
    ) -> io::Result<Registers> {
        // For an unaligned buffer the kernel would substitute one of its own, full of zeros.
        let mut landing = AlignedBuffer::new(buffer.len());
        landing.as_chunks_mut().0.fill(self.poison);
        let registers = self.run(command, Data::In(&mut landing), timeout)?;
        if registers.succeeded() {
            let untouched = |block: &[u8]| block.ends_with(&self.poison[BLOCK - 16..]);
            if landing.chunks(BLOCK).any(untouched) {
                return Err(io::Error::other("the adapter reported success without the data"));
            }
            buffer.copy_from_slice(&landing);
        }
        Ok(registers)
    }

    /// Runs a command. `Unsupported` means that the translator turned it down unsent.
    pub fn run(
        &self,
        command: &Command,
        mut data: Data<'_>,
        timeout: Duration,
    ) -> io::Result<Registers> {
        let wrapped = PassThrough::new(command, self.sector_size);
        let cdb = if self.short_cdbs { wrapped.encode_12() } else { Some(wrapped.encode_16()) };
        let cdb = cdb.ok_or_else(|| {
            io::Error::new(ErrorKind::Unsupported, "the adapter carries no 48-bit commands")
        })?;
        let attempts = if is_repeatable(command) { ATTEMPTS } else { 1 };
        let completion = self.send(&cdb, &mut data, timeout, attempts)?;
        let registers = match AtaReturn::decode(&completion.sense, command.width()) {
            Some(found) if !found.whole && found.registers.succeeded() && has_outputs(command) => {
                return Err(io::Error::other("the adapter returned only part of the registers"));
            }
            Some(found) => found.registers,
            None if completion.status != scsi::GOOD || !is_blank(&completion.sense) => {
                return Err(unanswered(&completion));
            }
            None if wrapped.wants_registers() => {
                return Err(io::Error::other("the adapter returned no registers"));
            }
            None => Registers::OK,
        };
        if registers.succeeded() && completion.residual != 0 && !matches!(data, Data::None) {
            let missing = completion.residual;
            return Err(io::Error::other(format!("the transfer ended {missing} bytes short")));
        }
        Ok(registers)
    }

    fn send(
        &self,
        cdb: &[u8],
        data: &mut Data<'_>,
        timeout: Duration,
        attempts: usize,
    ) -> io::Result<Completion> {
        let lent = match data {
            Data::None => Data::None,
            Data::In(bytes) => Data::In(bytes),
            Data::Out(bytes) => Data::Out(bytes),
        };
        let started = Instant::now();
        let completion = self.transport.send(cdb, lent, timeout)?;
        if started.elapsed() >= timeout || !is_error_marked_as_timeout(&completion) {
            check_delivery(&completion)?;
        }
        if attempts > 1 && Sense::decode(&completion.sense).is_some_and(Sense::is_unit_attention) {
            return self.send(cdb, data, timeout, attempts - 1);
        }
        Ok(completion)
    }
}

/// Whether the command can go again after a reset: it is not the second of a pair, and spends
/// no password attempt.
fn is_repeatable(command: &Command) -> bool {
    use Command::{CheckPowerMode, Flush, Identify, Read, ReadNativeMax, Write};
    matches!(
        command,
        Identify | CheckPowerMode | Flush(_) | Read { .. } | Write { .. } | ReadNativeMax(_)
    )
}

/// Whether the command's answer lies in the count and address registers.
fn has_outputs(command: &Command) -> bool {
    use Command::{AmacGetNative, CheckPowerMode, ReadNativeMax, Sanitize, SmartStatus, Unknown};
    matches!(
        command,
        ReadNativeMax(_) | AmacGetNative | Sanitize(_) | CheckPowerMode | SmartStatus | Unknown(_)
    )
}

fn is_blank(sense: &[u8]) -> bool {
    sense.iter().all(|byte| *byte == 0)
}

/// Some kernels before 6.12 give "timed out" for every command that the drive fails. Success is
/// never taken on those terms.
fn is_error_marked_as_timeout(completion: &Completion) -> bool {
    let failed = |found: AtaReturn| !found.registers.succeeded();
    (completion.host_status, completion.status) == (HOST_TIMED_OUT, scsi::CHECK_CONDITION)
        && AtaReturn::decode(&completion.sense, Width::Lba28).is_some_and(failed)
}

/// Fails if the command or its answer was lost on the way, whatever the sense data says.
fn check_delivery(completion: &Completion) -> io::Result<()> {
    let Completion { host_status, driver_status, status, .. } = *completion;
    let (kind, what) = match (host_status, driver_status & 0x0F) {
        (0, 0 | DRIVER_SENSE) if matches!(status, scsi::GOOD | scsi::CHECK_CONDITION) => {
            return Ok(());
        }
        (0x01 | 0x04 | 0x0F, _) => (ErrorKind::NotConnected, "the drive is gone"),
        (HOST_TIMED_OUT, _) | (_, 0x06) => {
            (ErrorKind::TimedOut, "the kernel timed the command out")
        }
        (0x08, _) => (ErrorKind::Other, "the drive was reset during the command"),
        _ => (ErrorKind::Other, "the adapter failed the command"),
    };
    let codes = format!("host {host_status:02X}h, driver {driver_status:02X}h, SCSI {status:02X}h");
    Err(io::Error::new(kind, format!("{what} (status: {codes})")))
}

fn unanswered(completion: &Completion) -> io::Error {
    match Sense::decode(&completion.sense) {
        Some(sense) if sense.is_unsupported() => {
            io::Error::new(ErrorKind::Unsupported, format!("the adapter rejected it ({sense})"))
        }
        _ => io::Error::other(format!(
            "the drive's answer is not in the sense data [{}]",
            hex::encode(&completion.sense)
        )),
    }
}
