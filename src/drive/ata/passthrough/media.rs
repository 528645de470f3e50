//! Whole sectors of a real drive, as READ and WRITE commands that its adapter can carry.

use std::io;
use std::time::{Duration, Instant};

use super::connection::{Connection, TRIES};
use super::failure::Failure;
use super::transfer_mode::{ModeChoice, TransferMode};
use super::translator::Answer;
use super::unflushed::{Unflushed, Written};
use crate::base::IoFault;
use crate::drive::ata::COMMAND_TIMEOUT;
use crate::sys::sg::Data;
use crate::wire::ata::{Command, Registers, Sanitize, SanitizeStatus, Width};

/// What the kernel allows an ordinary read or write.
const MEDIA_TIMEOUT: Duration = Duration::from_secs(30);
/// Stays clear of a count of zero, which means 256 to a drive but nothing to some bridges.
const MAX_SECTORS_28_BIT: usize = 128;
/// How often a drive may lose its cache during one request.
const MOST_OUTAGES: u32 = 3;

pub struct Media {
    pub connection: Connection,
    sector_size: usize,
    /// A bridge may fail a transfer that it cannot carry in any way at all.
    bridged: bool,
    reads: ModeChoice,
    writes: ModeChoice,
    unflushed: Unflushed,
    /// The count of outages that `unflushed` has been written again for.
    outages_made_good: u64,
    writes_lost: bool,
    /// The sector that last kept the drive from answering.
    stalling: Option<u64>,
}

impl Media {
    pub fn new(connection: Connection, longest: usize, bridged: bool) -> Self {
        let identify = connection.identify();
        let sector_size = identify.sector_size() as usize;
        let longest = match identify.width() {
            Width::Lba28 => longest.min(MAX_SECTORS_28_BIT * sector_size),
            Width::Lba48 => longest,
        };
        let choice = ModeChoice::new(TransferMode { dma: identify.has_dma(), longest });
        Self {
            connection,
            sector_size,
            bridged,
            reads: choice,
            writes: choice,
            unflushed: Unflushed::default(),
            outages_made_good: 0,
            writes_lost: false,
            stalling: None,
        }
    }

    /// Runs a caller's own command.
    pub fn execute(
        &mut self,
        command: &Command,
        data: &mut Data<'_>,
        timeout: Duration,
    ) -> io::Result<Registers> {
        // Older writes must never be made again on top of what these leave.
        if command.erases() || matches!(command, Command::Write { .. }) {
            self.unflushed = Unflushed::default();
        }
        Ok(self.connection.execute(command, data, timeout)?.registers)
    }

    pub fn read(&mut self, buffer: &mut [u8], lba: u64) -> io::Result<()> {
        self.despite_outages(|media| media.transfer(&mut Data::In(buffer), lba))
    }

    pub fn write(&mut self, data: &[u8], lba: u64) -> io::Result<()> {
        self.despite_outages(|media| media.transfer(&mut Data::Out(data), lba))?;
        self.unflushed.add(lba, data);
        if self.unflushed.is_full() {
            // The caller's own flush learns of a failure.
            let _ = self.flush();
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let flushed = self.despite_outages(Self::empty_cache);
        // A drive that is shut or away has not lost them yet: they can be written again.
        let pending = |error| matches!(IoFault::of(error), IoFault::Shut | IoFault::Lost);
        if flushed.as_ref().is_err_and(pending) && !self.unflushed.is_full() {
            return flushed;
        }
        self.unflushed = Unflushed::default();
        let lost_earlier = self.writes_lost;
        self.writes_lost |= flushed.is_err();
        flushed?;
        if lost_earlier {
            return Err(io::Error::other("an earlier flush failed, so writes may have been lost"));
        }
        Ok(())
    }

    fn empty_cache(&mut self) -> io::Result<()> {
        let offered = self.connection.identify().flush_command();
        let command = offered.unwrap_or(Command::Flush(Width::Lba28));
        let answer = self.answer(&command, &mut Data::None, COMMAND_TIMEOUT, TRIES)?;
        let has_no_cache = offered.is_none() && answer.registers.aborted();
        if answer.registers.succeeded() || has_no_cache {
            return Ok(());
        }
        Err(self.explain(&command, &answer))
    }

    /// Runs `request` on a drive that holds every write that it has been given.
    fn despite_outages(
        &mut self,
        mut request: impl FnMut(&mut Self) -> io::Result<()>,
    ) -> io::Result<()> {
        for _ in 0..MOST_OUTAGES {
            self.write_again_after_outage();
            request(self)?;
            if self.outages_made_good == self.connection.outages || self.unflushed.writes.is_empty()
            {
                self.outages_made_good = self.connection.outages;
                return Ok(());
            }
        }
        self.writes_lost = true;
        self.unflushed = Unflushed::default();
        request(self)
    }

    fn write_again_after_outage(&mut self) {
        if self.outages_made_good == self.connection.outages {
            return;
        }
        self.outages_made_good = self.connection.outages;
        let unflushed = std::mem::take(&mut self.unflushed);
        let written = unflushed.writes.iter().try_for_each(|(lba, written)| match written {
            Written::Data(data) => self.transfer(&mut Data::Out(data), *lba),
            Written::Zeros(bytes) => self.transfer(&mut Data::Out(&vec![0; *bytes]), *lba),
        });
        match written {
            Ok(()) => self.unflushed = unflushed,
            Err(_) => self.writes_lost = true,
        }
    }

    fn choice(&mut self, data: &Data) -> &mut ModeChoice {
        if matches!(data, Data::In(_)) { &mut self.reads } else { &mut self.writes }
    }

    /// Moves all of `data`, in ascending order.
    fn transfer(&mut self, data: &mut Data<'_>, lba: u64) -> io::Result<()> {
        let mut done = 0;
        while done < data.len() {
            let first = lba + (done / self.sector_size) as u64;
            done += self.transfer_start(&mut data.part(done..data.len()), first)?;
        }
        Ok(())
    }

    /// Moves as much of the start of `data` as one command can, and says how much that was.
    fn transfer_start(&mut self, data: &mut Data<'_>, lba: u64) -> io::Result<usize> {
        let (mode, began) = (self.choice(data).mode, Instant::now());
        let (command, bytes) = self.command(data, lba, mode);
        let outcome = self.answer(&command, &mut data.part(0..bytes), MEDIA_TIMEOUT, TRIES);
        let mode_may_be_to_blame = match &outcome {
            Ok(answer) if answer.registers.succeeded() => {
                self.choice(data).worked(mode, bytes);
                return Ok(bytes);
            }
            Ok(answer) => self.bridged && answer.registers.aborted() && !self.is_locked(),
            Err(Failure::Rejected(_)) => true,
            Err(Failure::Link(_) | Failure::TimedOut) => self.bridged,
            Err(_) => false,
        };
        if mode_may_be_to_blame && let Some(bytes) = self.step_down(data, lba, bytes) {
            return Ok(bytes);
        }
        match (outcome, data) {
            (Ok(answer), _) => Err(self.explain(&command, &answer)),
            (Err(Failure::TimedOut), Data::In(buffer)) => {
                self.read_singly(&mut buffer[..bytes], lba, began).map(|()| bytes)
            }
            (Err(Failure::TimedOut), _) => Err(self.bad_sector(None, "the write got no answer")),
            (Err(failure), _) => Err(failure.into()),
        }
    }

    fn command(&self, data: &Data, lba: u64, mode: TransferMode) -> (Command, usize) {
        let sectors = (data.len().min(mode.longest) / self.sector_size).max(1);
        let (width, dma) = (self.connection.known.lock().identify.width(), mode.dma);
        let command = match data {
            Data::In(_) => Command::Read { width, dma, lba, sectors: sectors as u32 },
            _ => Command::Write { width, dma, lba, sectors: sectors as u32 },
        };
        (command, sectors * self.sector_size)
    }

    /// Tries slower modes, and keeps the first that works.
    fn step_down(&mut self, data: &mut Data<'_>, lba: u64, failed: usize) -> Option<usize> {
        self.choice(data).fallbacks(failed).into_iter().find_map(|mode| {
            let (command, bytes) = self.command(data, lba, mode);
            let answer = self.connection.run(&command, &mut data.part(0..bytes), MEDIA_TIMEOUT, 1);
            answer.ok().filter(|answer| answer.registers.succeeded())?;
            tracing::info!(?mode, "the adapter needs a slower mode");
            self.choice(data).worked(mode, bytes);
            Some(bytes)
        })
    }

    /// A drive that never answers names no sector. Going through them one by one finds the
    /// culprit for one more wait, where halving the range would take a dozen.
    fn read_singly(&mut self, buffer: &mut [u8], lba: u64, began: Instant) -> io::Result<()> {
        let mode = self.reads.mode;
        for (lba, sector) in (lba..).zip(buffer.chunks_mut(self.sector_size)) {
            IoFault::unless_stopped(!self.connection.is_stopped(began))?;
            let mut data = Data::In(sector);
            let (command, _) = self.command(&data, lba, mode);
            let outcome = match self.stalling {
                Some(known) if known == lba => Err(Failure::TimedOut),
                _ => self.answer(&command, &mut data, MEDIA_TIMEOUT / 2, TRIES),
            };
            match outcome {
                Ok(answer) if answer.registers.succeeded() => {}
                Ok(answer) => return Err(self.explain(&command, &answer)),
                Err(Failure::TimedOut) => {
                    self.stalling = Some(lba);
                    return Err(self.bad_sector(Some(lba), "the read got no answer"));
                }
                Err(failure) => return Err(failure.into()),
            }
        }
        Ok(())
    }

    /// Sends a media command, and again if the drive turned it down because of a reset that
    /// nobody saw. The failed command has already parted any pair, so asking does no harm.
    fn answer(
        &mut self,
        command: &Command,
        data: &mut Data<'_>,
        timeout: Duration,
        tries: u32,
    ) -> Result<Answer, Failure> {
        let answer = self.connection.run(command, data, timeout, tries)?;
        let registers = answer.registers;
        if !registers.succeeded() && !registers.uncorrectable() && self.connection.recover()? {
            return self.connection.run(command, data, timeout, tries);
        }
        Ok(answer)
    }

    fn is_locked(&self) -> bool {
        self.connection.known.lock().identify.security().locked
    }

    /// The error for a media command that the drive failed.
    fn explain(&mut self, command: &Command, answer: &Answer) -> io::Error {
        let registers = answer.registers;
        if !registers.uncorrectable()
            && let Some(why) = self.why_shut(command, &registers)
        {
            return IoFault::Shut.error(why);
        }
        let words = format!("the drive failed {} ({registers})", command.name());
        self.bad_sector(answer.failing_lba, &words)
    }

    fn bad_sector(&self, lba: Option<u64>, words: &str) -> io::Error {
        let at = lba.map(|lba| lba * self.sector_size as u64);
        let place = lba.map(|lba| format!(" at LBA {lba}")).unwrap_or_default();
        IoFault::Media { at }.error(format!("{words}{place}"))
    }

    fn why_shut(&mut self, command: &Command, registers: &Registers) -> Option<&'static str> {
        let identify = self.connection.identify();
        if identify.security().locked {
            Some("the drive is locked")
        } else if registers.not_found() {
            let (Command::Read { lba, sectors, .. } | Command::Write { lba, sectors, .. }) =
                *command
            else {
                return None;
            };
            let shrunk = lba + u64::from(sectors) > identify.sectors();
            shrunk.then_some("a reset has brought the drive's limit back")
        } else if self.is_sanitizing() {
            Some("the drive has not completed its SANITIZE")
        } else {
            self.aborts_every_read().then_some("the drive aborts every read")
        }
    }

    /// Whether a SANITIZE is running or has failed. Either way the drive serves no data.
    fn is_sanitizing(&mut self) -> bool {
        let status = Sanitize::Status { clear_failure: false };
        if !self.connection.identify().has_sanitize(status) {
            return false;
        }
        let command = Command::Sanitize(status);
        let answer = self.connection.run(&command, &mut Data::None, COMMAND_TIMEOUT, TRIES);
        answer.is_ok_and(|Answer { registers, .. }| match registers.succeeded() {
            true => SanitizeStatus::decode(&registers).running.is_some(),
            false => SanitizeStatus::reports_failure(&registers),
        })
    }

    /// Some drives abort a read of a bad sector. One that does so in places far apart is shut as
    /// a whole. Its start is no guide: a locked Opal drive shows a boot image there.
    fn aborts_every_read(&mut self) -> bool {
        let (sectors, mode) = (self.connection.identify().sectors(), self.reads.mode);
        let mut sector = vec![0; self.sector_size];
        [sectors / 4 * 3, sectors / 4, sectors.saturating_sub(1)].into_iter().all(|lba| {
            let mut data = Data::In(&mut sector);
            let (command, _) = self.command(&data, lba, mode);
            self.connection.run(&command, &mut data, MEDIA_TIMEOUT, 1).is_ok_and(|answer| {
                let registers = answer.registers;
                !(registers.succeeded() || registers.uncorrectable() || registers.not_found())
            })
        })
    }
}
