//! Commands to one drive that outlast link errors, resets, and its going away and coming back.
//!
//! After anything of the kind, the drive gets nothing but IDENTIFY until that has shown it to be
//! the same drive.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::failure::Failure;
use super::translator::{Answer, Translator};
use super::transport::{Absence, Transport};
use super::volatile::Volatile;
use crate::base::text::printable;
use crate::drive::CommandRecord;
use crate::drive::ata::COMMAND_TIMEOUT;
use crate::drive::ata::link::record;
use crate::sys::sg::Data;
use crate::wire::ata::{Command, Identify, Sanitize};
use crate::wire::locking::Locking;
use crate::wire::opal;

/// As often as the kernel tries an ordinary read or write.
pub const TRIES: u32 = 5;
/// How long a drive may be away. libata takes 5 s, and a drive may have to spin up.
const PATIENCE: Duration = Duration::from_secs(60);
/// The same after a stop. One that libata only dropped is back by then, and can be left in order.
const PATIENCE_AFTER_STOP: Duration = Duration::from_secs(10);
/// The pause before a disk that does not answer is claimed again.
const RECLAIM_PAUSE: Duration = Duration::from_millis(500);
/// Nobody may be collecting them, as in a server.
const MOST_REPAIRS: usize = 300;

/// What can be asked while a command is under way, which may be for hours.
pub struct Known {
    /// The latest that the drive has said of itself.
    pub identify: Identify,
    pub location: String,
    /// Commands that were sent unasked, to undo a reset.
    pub repairs: Vec<CommandRecord>,
    /// When a run was last asked to stop.
    pub stop_asked: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Presence {
    Here,
    /// It was waited for in vain. From now on each command takes one look for it.
    Away,
    /// Another drive has answered at this address, as it can in a dock.
    Replaced,
}

pub struct Connection {
    translator: Translator,
    pub known: Arc<Mutex<Known>>,
    /// The drive as it was opened.
    original: Identify,
    presence: Presence,
    volatile: Volatile,
    /// How often the drive may have lost power, and with it what its cache held.
    pub outages: u64,
}

impl Connection {
    pub fn new(translator: Translator, identify: Identify, location: String) -> Self {
        let (repairs, stop_asked) = Default::default();
        let known = Known { identify: identify.clone(), location, repairs, stop_asked };
        Self {
            translator,
            known: Arc::new(Mutex::new(known)),
            original: identify,
            presence: Presence::Here,
            volatile: Volatile::default(),
            outages: 0,
        }
    }

    pub fn transport(&self) -> &dyn Transport {
        &*self.translator.transport
    }

    pub fn identify(&self) -> Identify {
        self.known.lock().identify.clone()
    }

    /// Only libata is asked: the command means other things to some bridges.
    pub fn locking(&mut self) -> Option<Locking> {
        if self.presence != Presence::Here || !self.translator.is_libata {
            return None;
        }
        // The drive's abort looks just like an error of the link.
        for _ in 0..TRIES {
            match self.translator.discover_locking() {
                Err(Failure::Link(_) | Failure::Gone) => self.recover().ok()?,
                answer => return answer.ok()?,
            };
        }
        None
    }

    /// Whether a run was asked to stop at `since` or later.
    pub fn is_stopped(&self, since: Instant) -> bool {
        self.known.lock().stop_asked.is_some_and(|at| at >= since)
    }

    /// Runs a caller's command, and follows up on what it does to the drive.
    pub fn execute(
        &mut self,
        command: &Command,
        data: &mut Data<'_>,
        timeout: Duration,
    ) -> Result<Answer, Failure> {
        if *command == Command::Identify {
            return self.execute_identify(data, timeout);
        }
        let sectors_before = self.identify().sectors();
        let answer =
            self.run(command, data, timeout, if is_repeatable(command) { TRIES } else { 1 });
        // None of these opens a pair, so IDENTIFY may follow. Without an answer the command may
        // have run all the same. If the drive is lost here, the next command says so.
        if changes_size(command)
            && self.presence == Presence::Here
            && self.recover().is_ok()
            && self.identify().sectors() != sectors_before
        {
            self.announce_size();
        }
        answer
    }

    fn execute_identify(&mut self, data: &mut Data, timeout: Duration) -> Result<Answer, Failure> {
        if self.presence == Presence::Replaced {
            return self.translator.run(&Command::Identify, data, timeout);
        }
        let answer = self.run(&Command::Identify, data, timeout, TRIES)?;
        if let (true, Data::In(block)) = (answer.registers.succeeded(), data)
            && let Some(Ok(now)) = block.first_chunk().map(Identify::decode)
            && self.accept(now).is_ok()
            && self.restore()
        {
            self.outages += 1;
            block.copy_from_slice(self.identify().as_bytes());
        }
        Ok(answer)
    }

    /// Sends a command up to `tries` times, until there is an answer.
    pub fn run(
        &mut self,
        command: &Command,
        data: &mut Data<'_>,
        timeout: Duration,
        mut tries: u32,
    ) -> Result<Answer, Failure> {
        match self.presence {
            Presence::Here => {}
            Presence::Away => self.await_return(Duration::ZERO)?,
            Presence::Replaced => return Err(replaced()),
        }
        loop {
            let failure = match self.send(command, data, timeout) {
                Err(Failure::Gone) => Failure::Link("the drive went away and came back".into()),
                Err(failure @ (Failure::Link(_) | Failure::TimedOut)) => failure,
                other => return other,
            };
            self.recover()?;
            tries = match (&failure, command) {
                // `media` knows a better way to try a read again.
                (Failure::TimedOut, Command::Read { .. }) => 0,
                // Waiting is costly, so there is one more try at most.
                (Failure::TimedOut, _) => (tries - 1).min(1),
                _ => tries - 1,
            };
            if tries == 0 {
                return Err(failure);
            }
            tracing::info!("sending {} again: {failure}", command.name());
        }
    }

    fn send(
        &mut self,
        command: &Command,
        data: &mut Data,
        timeout: Duration,
    ) -> Result<Answer, Failure> {
        let answer = self.translator.run(command, data, timeout);
        let sent = if let Data::Out(bytes) = data { *bytes } else { &[] };
        self.volatile.note(command, sent, answer.as_ref().ok().map(|answer| answer.registers));
        answer
    }

    /// Makes sure that the drive is there, is the same one, and is as we left it. Says whether
    /// it had to be found or repaired. This parts any pair of commands.
    pub fn recover(&mut self) -> Result<bool, Failure> {
        let outages = self.outages;
        match self.ask_identity() {
            Ok(now) => {
                self.accept(now)?;
                self.outages += u64::from(self.restore());
            }
            Err(_) => self.await_return(PATIENCE)?,
        }
        Ok(self.outages != outages)
    }

    fn ask_identity(&mut self) -> Result<Identify, Failure> {
        let mut identity = self.translator.identify();
        for _ in 1..TRIES {
            if let Err(Failure::Link(_)) = identity {
                identity = self.translator.identify();
            }
        }
        identity
    }

    fn accept(&mut self, now: Identify) -> Result<(), Failure> {
        if !now.is_same_drive(&self.original) {
            self.presence = Presence::Replaced;
            return Err(replaced());
        }
        self.known.lock().identify = now;
        Ok(())
    }

    /// Unlocks the drive and sets its limit again, if a reset undid that. Says whether it tried.
    fn restore(&mut self) -> bool {
        let now = self.identify();
        let (unlock, limit) =
            (self.volatile.take_unlock(&now), self.volatile.limit_to_restore(&now));
        if unlock.is_none() && limit.is_none() {
            return false;
        }
        if let Some(block) = unlock {
            self.repair(Command::Unlock, &mut Data::Out(&*block));
        }
        limit.into_iter().flatten().for_each(|command| self.repair(command, &mut Data::None));
        // If this went wrong, the next command fails and says how.
        let _ = self.ask_identity().and_then(|now| self.accept(now));
        true
    }

    fn repair(&mut self, command: Command, data: &mut Data<'_>) {
        let answer = self.send(&command, data, COMMAND_TIMEOUT).ok();
        let repairs = &mut self.known.lock().repairs;
        if repairs.len() < MOST_REPAIRS {
            repairs.push(record(command, answer.as_ref().map(|answer| &answer.registers)));
        }
    }

    fn announce_size(&mut self) {
        let may_reset = !self.volatile.would_be_locked_out(&self.identify());
        if self.presence == Presence::Here
            && self.translator.transport.announce_size(may_reset)
            && let Err(failure) = self.find(Absence::Planned, PATIENCE)
        {
            tracing::warn!("{failure}");
        }
    }

    /// Announces the size if the kernel believes another.
    pub fn correct_kernel(&mut self) {
        let now = self.identify();
        let bytes = now.sectors().saturating_mul(now.sector_size().into());
        let is_wrong = self.transport().believed_bytes().is_some_and(|believed| believed != bytes);
        if is_wrong && !now.security().locked {
            self.announce_size();
        }
    }

    /// Recent kernels take a locked drive for empty, and go on doing so once it is unlocked.
    pub fn announce_unlocking(&mut self) {
        if self.volatile.was_unlocked && self.transport().believed_bytes() == Some(0) {
            self.announce_size();
        }
    }

    fn await_return(&mut self, patience: Duration) -> Result<(), Failure> {
        let serial = self.original.serial();
        if serial.is_empty() || self.transport().has_twin(&serial) {
            self.presence = Presence::Away;
            return Err(self.lost("has no serial of its own to be known by"));
        }
        if !patience.is_zero() {
            tracing::warn!("{} has gone; waiting for it to return", self.known.lock().location);
        }
        self.find(Absence::Unplanned, patience)?;
        self.outages += 1;
        Ok(())
    }

    fn find(&mut self, absence: Absence, patience: Duration) -> Result<(), Failure> {
        self.presence = Presence::Away;
        let (began, known) = (Instant::now(), self.known.clone());
        let is_too_late = || {
            let is_stopped = known.lock().stop_asked.is_some_and(|at| began < at + PATIENCE);
            let hurried = is_stopped && absence == Absence::Unplanned;
            began.elapsed() >= if hurried { patience.min(PATIENCE_AFTER_STOP) } else { patience }
        };
        let now = loop {
            self.translator.transport.claim_again(absence, &is_too_late).map_err(|hindrance| {
                self.lost(&match hindrance {
                    Some(cause) => format!("could not be claimed again ({cause})"),
                    None if self.is_stopped(began) => {
                        "was not back when the run was stopped".into()
                    }
                    None => "did not come back".into(),
                })
            })?;
            match self.ask_identity() {
                Ok(now) if now.is_same_drive(&self.original) => break now,
                Ok(_) => self.translator.transport.disown(),
                Err(_) if is_too_late() => return Err(self.lost("does not answer")),
                Err(_) => std::thread::sleep(RECLAIM_PAUSE),
            }
        };
        self.presence = Presence::Here;
        self.accept(now)?;
        self.note_location();
        self.translator.ask_for_descriptor_sense();
        self.restore();
        Ok(())
    }

    fn note_location(&self) {
        let known = &mut self.known.lock().location;
        if let Some(now) = self.transport().location().filter(|now| now != known) {
            tracing::warn!("the drive that was {known} is now {now}");
            *known = now;
        }
    }

    fn lost(&self, how: &str) -> Failure {
        Failure::Lost(format!(
            "the drive with serial {:?} went away, and {how}; reconnect it, find its name with \
             `nullproof list`, and run the same command again",
            printable(&self.original.serial())
        ))
    }
}

fn replaced() -> Failure {
    Failure::Lost("another drive has taken its place".into())
}

/// Whether the command can go again after a reset: it is not the second of a pair, spends no
/// password attempt, and does the same when it runs twice.
fn is_repeatable(command: &Command) -> bool {
    use Command::*;
    matches!(
        command,
        CheckPowerMode
            | Flush(_)
            | Read { .. }
            | Write { .. }
            | SmartReadData
            | SmartStatus
            | SetPassword
            | ErasePrepare
            | ReadNativeMax(_)
            | DcoIdentify
            | AmacGetNative
            | Sanitize(self::Sanitize::Status { .. })
            | TrustedReceive(opal::DISCOVERY)
    )
}

fn changes_size(command: &Command) -> bool {
    use Command::{AmacSet, DcoRestore, DcoSet, SetMax};
    matches!(command, SetMax { .. } | AmacSet { .. } | DcoSet | DcoRestore)
}
