//! ATA commands from clients: erasing ones are intercepted, the rest forwarded or turned down.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use super::Export;
use super::run::{Cutting, Interception};
use crate::base::{Error, Obstacle, Result};
use crate::drive::ata::{COMMAND_TIMEOUT, Drive};
use crate::job::{EraseOptions, Event, Step, Work};
use crate::job::{JobHandle, JobKind};
use crate::sanitize::Request;
use crate::sanitize::ata::Order;
use crate::serve::gate::{Client, Writer};
use crate::wire::ata::{Command, Registers, Sanitize, SanitizeStatus};

/// How long a command waits for the read-back of an erase that a client has just had answered.
const READ_BACK_PATIENCE: Duration = Duration::from_secs(10);

pub struct Answer {
    pub registers: Registers,
    /// The job that an erasing command started, which leads to the verdict.
    pub job: Option<Arc<JobHandle>>,
}

impl From<Registers> for Answer {
    fn from(registers: Registers) -> Self {
        Self { registers, job: None }
    }
}

impl Export {
    /// Executes a client's command; `data` is as long as [`Command::transfer`] says. It blocks
    /// until the drive answers, which for an erase may take hours.
    ///
    /// `Err` means that the command was not sent (`Refused`), or got no answer (`Inconclusive`).
    pub fn ata(self: &Arc<Self>, command: Command, data: &mut [u8]) -> Result<Answer> {
        self.ata_from(None, command, data)
    }

    pub(super) fn ata_from(
        self: &Arc<Self>,
        client: Option<&Arc<Client>>,
        command: Command,
        data: &mut [u8],
    ) -> Result<Answer> {
        if let Some(registers) = self.answer_during_job(command, data) {
            return Ok(registers.into());
        }
        let mut channel = self.idle_channel()?;
        if client.is_some_and(|client| client.is_revoked()) {
            return Err(Error::refused("an erase ended this session", "attach again")
                .because(Obstacle::Retired));
        }
        let prepared = std::mem::take(&mut channel.prepared);
        let drive = self.open()?.ata;
        self.check_permitted(&*drive, command)?;
        if !command.erases() {
            let registers = self.forward(&*drive, command, data)?;
            channel.prepared = command == Command::ErasePrepare && registers.succeeded();
            return Ok(registers.into());
        }
        // The job sends its own F3h, so the rule that the client's came directly before is kept here.
        let in_background = matches!(command, Command::Sanitize(_));
        let Some(mut order) = Order::intercept(command, data).filter(|_| prepared || in_background)
        else {
            return Ok(Registers::ABORTED.into());
        };
        let answer = Arc::new(OnceLock::new());
        let heard = answer.clone();
        order.on_answer = Some(Arc::new(move |registers| _ = heard.set(registers)));
        let options = EraseOptions {
            request: Request { order: Some(order), ..Request::default() },
            read_back: self.policy.read_back.clone(),
            ..EraseOptions::default()
        };
        let work = Work::Erase { options: options.into(), confirmed_serial: self.disk().serial };
        let interception = Interception {
            issuer: client.cloned(),
            answer: answer.clone(),
            early_answer: in_background.then(|| sanitizing(0)),
        };
        let order = self.order(work, self.policy.reports.clone())?;
        let job =
            self.launch(order, Cutting { detach: true, remove: false }, Some(interception))?;
        drop(channel);
        let registers = *answer.wait();
        let changed_nothing = registers.aborted() && job.wait().is_err();
        Ok(Answer { registers, job: (!changed_nothing).then_some(job) })
    }

    /// Stands in for the drive while a job has it. To a client, a sanitize lasts until the verdict.
    fn answer_during_job(&self, command: Command, data: &mut [u8]) -> Option<Registers> {
        let (job, answer) = {
            let facts = self.facts.lock();
            (facts.running()?.clone(), facts.answer.clone())
        };
        let is_answered = || answer.as_ref().is_some_and(|answer| answer.get().is_some());
        if job.kind == JobKind::Erase {
            if let Command::Sanitize(Sanitize::Status { .. }) = command {
                return Some(sanitizing(share_done(&job)));
            }
            let deadline = Instant::now() + READ_BACK_PATIENCE;
            while is_answered() && job.result().is_none() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(5));
            }
        }
        let identify = self.identify();
        (command == Command::Identify
            && job.result().is_none()
            && data.len() == identify.as_bytes().len())
        .then(|| {
            data.copy_from_slice(identify.as_bytes());
            Registers::OK
        })
    }

    fn check_permitted(&self, drive: &dyn Drive, command: Command) -> Result<()> {
        let refuse = |cause: &str, remedy: &str, obstacle| {
            Err(Error::refused(format!("{} {cause}", command.name()), remedy).because(obstacle))
        };
        let unlisted = matches!(
            command,
            Command::Unknown(_) | Command::InitializeParameters { .. } | Command::DcoSet
        );
        if unlisted && !drive.traits().emulated {
            refuse(
                "is not forwarded to a real drive",
                "see docs/reference/control.md for the commands that are",
                Obstacle::Unsupported,
            )
        } else if self.policy.read_only && !only_looks(command) && command != Command::Unlock {
            refuse(
                "would change a disk that is served read-only",
                "serve it without --read-only",
                Obstacle::ReadOnly,
            )
        } else if self.gate.state().quarantined
            && matches!(command, Command::Read { .. } | Command::Write { .. })
        {
            refuse(
                "is refused while the disk is quarantined",
                "erase it again, or run `nullproof release`",
                Obstacle::Quarantined,
            )
        } else if (command.erases() || command == Command::SetPassword) && !self.policy.allow_bridge
        {
            drive.traits().check_no_bridge()
        } else {
            Ok(())
        }
    }

    fn forward(&self, drive: &dyn Drive, command: Command, data: &mut [u8]) -> Result<Registers> {
        let length = data.len() as u64;
        let mut execute = || drive.execute(&command, data, COMMAND_TIMEOUT);
        let answer = match command {
            Command::Write { lba, .. } => {
                let offset = lba.saturating_mul(self.identify().sector_size().into());
                self.gate.write(
                    drive,
                    Writer::NO_CLIENT,
                    offset..offset.saturating_add(length),
                    execute,
                )
            }
            Command::Flush(_) => self.gate.flush(drive, None, execute),
            _ => execute(),
        };
        let registers = answer.map_err(|error| {
            Error::inconclusive(
                format!("the drive did not answer {}: {error}", command.name()),
                "check its connection",
            )
        })?;
        // F3h is the first of a pair, and changes nothing that a look would show.
        if !only_looks(command) && !matches!(command, Command::ErasePrepare | Command::Write { .. })
        {
            self.refresh(true);
        }
        Ok(registers)
    }
}

fn only_looks(command: Command) -> bool {
    matches!(
        command,
        Command::Identify
            | Command::CheckPowerMode
            | Command::Flush(_)
            | Command::Read { .. }
            | Command::SmartReadData
            | Command::SmartStatus
            | Command::ReadNativeMax(_)
            | Command::DcoIdentify
            | Command::AmacGetNative
            | Command::Sanitize(Sanitize::Status { clear_failure: false })
            | Command::Unknown(_)
    )
}

fn sanitizing(share: u16) -> Registers {
    SanitizeStatus { running: Some(share), ..SanitizeStatus::default() }.encode()
}

/// In 65,536ths: the erase is the first half, and the read-back the second.
fn share_done(job: &JobHandle) -> u16 {
    const HALF: u16 = 0x7FFF;
    let progress = job.progress();
    let part = match progress.latest {
        Some(Event::Progress { bytes_done, bytes_total }) => {
            (bytes_done as f64 / bytes_total as f64).min(1.0)
        }
        _ => 0.0,
    };
    let part = (part * f64::from(HALF)) as u16;
    match progress.steps.last() {
        Some(Step::Erase | Step::Overwrite) => part,
        Some(Step::Verify) => HALF + part,
        Some(Step::Finish) => 2 * HALF,
        _ => 0,
    }
}
