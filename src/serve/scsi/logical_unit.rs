//! A served disk as a SCSI target: commands in, data and sense out.

use std::cell::OnceCell;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use zeroize::Zeroizing;

use crate::base;
use crate::serve::export::{Export, Session};
use crate::serve::gate::{Front, Permit};
use crate::store::Zeroing;
use crate::store::blocks::is_zeros;
use crate::wire::ata::{Command, Registers, Transfer};
use crate::wire::scsi::pages::{self, MAX_TRANSFER_BYTES, MAX_UNMAP_RUNS, MAX_ZEROING_BYTES};
use crate::wire::scsi::{Cdb, PassThrough, Sectors, Sense, unmap_list};

/// WRITE SAME repeats a sector that is not zeros this often for each write.
const SECTORS_PER_WRITE: usize = 256;

pub struct Request<'a> {
    pub lun: u16,
    pub cdb: [u8; 16],
    /// What the guest sent.
    pub data: &'a [u8],
    /// How many bytes it can take back.
    pub room: usize,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Reply {
    pub data: Vec<u8>,
    /// How many of the guest's bytes were used.
    pub taken: usize,
    /// Empty for a plain success.
    pub sense: Vec<u8>,
}

impl Reply {
    fn giving(mut data: Vec<u8>, limit: usize) -> Self {
        data.truncate(limit);
        Self { data, ..Self::default() }
    }

    fn taking(data: &[u8]) -> Self {
        Self { taken: data.len(), ..Self::default() }
    }
}

pub struct LogicalUnit {
    export: Arc<Export>,
    /// Empty while the guest waits out an erase that began before it connected.
    session: OnceCell<Session>,
    sector_size: u32,
}

impl LogicalUnit {
    pub fn attach(export: &Arc<Export>) -> Self {
        let sector_size = export.identify().sector_size();
        let unit = Self { export: export.clone(), session: OnceCell::new(), sector_size };
        if unit.session().is_err() {
            tracing::info!("the guest has to wait for {}", export.name());
        }
        unit
    }

    fn session(&self) -> Result<&Session, Sense> {
        if let Some(session) = self.session.get() {
            return Ok(session);
        }
        let attached = self.export.attach(Front::Scsi, "virtual machine".into());
        attached.map(|session| self.session.get_or_init(|| session)).map_err(|_| Sense::NOT_READY)
    }

    pub fn execute(&self, request: Request<'_>) -> Reply {
        let outcome = match (request.lun, Cdb::decode(&request.cdb)) {
            (0, cdb) => cdb.and_then(|cdb| self.run(cdb, &request)),
            (_, Ok(Cdb::Inquiry { page: None, limit })) => {
                Ok(Reply::giving(pages::absent_unit(), limit))
            }
            _ => Err(Sense::NO_SUCH_UNIT),
        };
        outcome.unwrap_or_else(|sense| Reply { sense: sense.encode(), ..Reply::default() })
    }

    /// Queries are answered from what the server knows, so that none splits a pair of ATA commands.
    fn run(&self, cdb: Cdb, request: &Request<'_>) -> Result<Reply, Sense> {
        let identify = || self.export.identify();
        let capacity = || self.export.size() / u64::from(self.sector_size);
        let (data, limit) = match cdb {
            Cdb::Nothing => (Vec::new(), 0),
            Cdb::RequestSense { limit } => (Sense::NONE.encode(), limit),
            Cdb::Inquiry { page: None, limit } => (pages::inquiry(&identify()), limit),
            Cdb::Inquiry { page: Some(page), limit } => (pages::vital(page, &identify())?, limit),
            Cdb::ModeSense { long, page, changeable, limit } => {
                (pages::mode(long, page, changeable, self.export.policy().read_only)?, limit)
            }
            Cdb::ReadCapacity10 => (pages::capacity_10(capacity(), &identify()), request.room),
            Cdb::ReadCapacity16 { limit } => (pages::capacity_16(capacity(), &identify()), limit),
            Cdb::ReportLuns { limit } => (pages::luns(), limit),
            Cdb::Read(sectors) => (self.read(sectors, request.room)?, request.room),
            Cdb::Verify(sectors) => (self.read(sectors, usize::MAX)?, 0),
            Cdb::SelfTest => (self.self_test(capacity()).map(|()| Vec::new())?, 0),
            Cdb::SynchronizeCache => {
                (self.change(|permit| permit.flush()).map(|()| Vec::new())?, 0)
            }
            Cdb::Write { sectors, durable } => return self.write(sectors, request.data, durable),
            Cdb::WriteSame { sectors, unmap } => {
                return self.write_same(sectors, request.data, unmap);
            }
            Cdb::Unmap { list_bytes } => return self.unmap(first(request.data, list_bytes)?),
            Cdb::Ata(wrapped) => return self.ata(&wrapped, request),
        };
        Ok(Reply::giving(data, limit))
    }

    fn locate(&self, sectors: Sectors, max_bytes: u32) -> Result<Range<u64>, Sense> {
        let range = sectors.within(self.export.size(), self.sector_size)?;
        if length(&range) <= max_bytes as usize { Ok(range) } else { Err(Sense::INVALID_FIELD) }
    }

    fn read(&self, sectors: Sectors, room: usize) -> Result<Vec<u8>, Sense> {
        let range = self.locate(sectors, MAX_TRANSFER_BYTES)?;
        if length(&range) > room {
            return Err(Sense::INVALID_FIELD);
        }
        let mut data = vec![0; length(&range)];
        let read =
            self.session()?.enter().and_then(|permit| permit.read_at(&mut data, range.start));
        read.map(|()| data).map_err(|error| sense_of(&error).unwrap_or(Sense::READ_ERROR))
    }

    /// Reads three sectors, much as SAT has a bridge do for a drive without a self-test of its own.
    fn self_test(&self, capacity: u64) -> Result<(), Sense> {
        let mut places = [0, capacity / 2, capacity.saturating_sub(1)].into_iter();
        match places.try_for_each(|lba| self.read(Sectors { lba, count: 1 }, usize::MAX).map(drop))
        {
            Err(Sense::READ_ERROR) => Err(Sense::SELF_TEST_FAILED),
            other => other,
        }
    }

    fn change(&self, change: impl FnOnce(&Permit<'_>) -> io::Result<()>) -> Result<(), Sense> {
        let changed = self.session()?.enter().and_then(|permit| change(&permit));
        changed.map_err(|error| sense_of(&error).unwrap_or(Sense::WRITE_ERROR))
    }

    fn write(&self, sectors: Sectors, sent: &[u8], durable: bool) -> Result<Reply, Sense> {
        let range = self.locate(sectors, MAX_TRANSFER_BYTES)?;
        let data = first(sent, length(&range))?;
        self.change(|permit| {
            permit.write_at(data, range.start)?;
            if durable { permit.flush() } else { Ok(()) }
        })?;
        Ok(Reply::taking(data))
    }

    fn write_same(&self, sectors: Sectors, sent: &[u8], unmap: bool) -> Result<Reply, Sense> {
        let range = self.locate(sectors, MAX_ZEROING_BYTES)?;
        let sector = first(sent, self.sector_size as usize)?;
        if range.is_empty() {
            return Err(Sense::INVALID_FIELD);
        }
        self.change(|permit| {
            if is_zeros(sector) {
                return permit
                    .write_zeroes(range, Zeroing { allocate: !unmap, ..Zeroing::default() });
            }
            let run = sector.repeat(SECTORS_PER_WRITE);
            range.clone().step_by(run.len()).try_for_each(|offset| {
                permit.write_at(&run[..length(&(offset..range.end)).min(run.len())], offset)
            })
        })?;
        Ok(Reply::taking(sector))
    }

    fn unmap(&self, list: &[u8]) -> Result<Reply, Sense> {
        let runs = unmap_list(list)?.into_iter().map(|run| self.locate(run, MAX_ZEROING_BYTES));
        let ranges = runs.collect::<Result<Vec<_>, _>>()?;
        if ranges.len() > MAX_UNMAP_RUNS as usize
            || ranges.iter().map(length).sum::<usize>() > MAX_ZEROING_BYTES as usize
        {
            return Err(Sense::INVALID_FIELD);
        }
        self.change(|permit| ranges.into_iter().try_for_each(|range| permit.trim(range)))?;
        Ok(Reply::taking(list))
    }

    fn ata(&self, wrapped: &PassThrough, request: &Request<'_>) -> Result<Reply, Sense> {
        let command = Command::decode(wrapped.task);
        let transfer = command.transfer(self.sector_size);
        let mut data = Zeroizing::new(match transfer {
            Transfer::FromDrive(bytes) if bytes > request.room.min(MAX_TRANSFER_BYTES as usize) => {
                return Err(Sense::INVALID_FIELD);
            }
            Transfer::ToDrive(bytes) => first(request.data, bytes)?.to_vec(),
            _ => vec![0; transfer.bytes()],
        });
        let registers = self.command_drive(command, &mut data)?;
        let mut reply = match transfer {
            Transfer::FromDrive(bytes) if registers.succeeded() => {
                Reply::giving(std::mem::take(&mut data), bytes)
            }
            Transfer::ToDrive(_) => Reply::taking(&data),
            _ => Reply::default(),
        };
        if wrapped.wants_registers() || !registers.succeeded() {
            reply.sense = Sense::encode_registers(&registers, wrapped.extend);
        }
        Ok(reply)
    }

    fn command_drive(&self, command: Command, data: &mut [u8]) -> Result<Registers, Sense> {
        match self.session()?.ata(command, data) {
            Ok(answer) => {
                // A real drive is ready when it answers F4h, so ours answers after the read-back.
                if let Some(job) = answer.job.filter(|_| !matches!(command, Command::Sanitize(_))) {
                    job.wait();
                }
                Ok(answer.registers)
            }
            Err(error) => {
                tracing::debug!(disk = self.export.name(), "a guest's command failed: {error}");
                // Only a command that was never sent may look like one that the drive aborted.
                let unsent = error.kind() == base::ErrorKind::Refused;
                unsent.then_some(Registers::ABORTED).ok_or(Sense::ABORTED)
            }
        }
    }
}

fn length(range: &Range<u64>) -> usize {
    usize::try_from(range.end - range.start).unwrap_or(usize::MAX)
}

fn first(sent: &[u8], bytes: usize) -> Result<&[u8], Sense> {
    sent.get(..bytes).ok_or(Sense::INVALID_FIELD)
}

/// The sense for an error that is not the medium's fault.
fn sense_of(error: &io::Error) -> Option<Sense> {
    match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::ConnectionAborted => Some(Sense::ACCESS_DENIED),
        ErrorKind::ReadOnlyFilesystem => Some(Sense::WRITE_PROTECTED),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Some(Sense::NO_SPACE),
        ErrorKind::InvalidInput => Some(Sense::OUT_OF_RANGE),
        _ => None,
    }
}
