//! Gives a drive its erasing command and waits for the end.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use zeroize::Zeroizing;

use super::{Survey, methods};
use crate::base::parallel::while_ticking;
use crate::base::{IoFault, clock, units};
use crate::drive::ata::{Link, accepted};
use crate::sanitize::{EraseEnd, Method, Watcher};
use crate::store::Contents;
use crate::verify::Fill;
use crate::wire::ata::{
    BLOCK, Command, Credential, PasswordBlock, Registers, Sanitize, SanitizeStatus,
};

const TICK: Duration = Duration::from_millis(250);
const HOUR: u64 = 3600;
/// Slower than any drive that works.
const SLOWEST_BYTES_PER_SECOND: u64 = 10 << 20;
/// What a reset leaves in the error register, beside a status that looks like success.
const DIAGNOSTICS_PASSED: u8 = 0x01;
/// A drive turns a command down at once. If it aborts after this long, it had begun to erase.
const LONGEST_REFUSAL: Duration = Duration::from_secs(5);
/// Status queries that may go unanswered in a row, as they do during a link reset.
const MAX_SILENT_POLLS: u32 = 20;

/// An erasing command with its data.
#[derive(Clone)]
pub struct Order {
    pub method: Method,
    /// `None` is a host overwrite.
    pub command: Option<Command>,
    data: Zeroizing<Vec<u8>>,
    /// Is told the drive's answer as soon as there is one.
    pub on_answer: Option<Arc<dyn Fn(Registers) + Send + Sync>>,
}

impl Order {
    pub fn new(method: Method, credential: &Credential) -> Self {
        let block = PasswordBlock {
            enhanced: method == Method::SecurityEnhanced,
            ..PasswordBlock::new(credential)
        };
        let data =
            if methods::uses_password(method) { block.encode().to_vec() } else { Vec::new() };
        Self { method, command: methods::command(method), data: data.into(), on_answer: None }
    }

    /// A client's own command, to be sent as it came. `None` if it does not erase.
    pub fn intercept(command: Command, data: &[u8]) -> Option<Self> {
        let mut order = Self {
            method: Method::Security,
            command: Some(command),
            data: data.to_vec().into(),
            on_answer: None,
        };
        order.method = match command {
            Command::EraseUnit if order.password_block()?.enhanced => Method::SecurityEnhanced,
            Command::EraseUnit => Method::Security,
            Command::FormatUnit => Method::FormatUnit,
            Command::Sanitize(Sanitize::Overwrite { .. }) => Method::SanitizeOverwrite,
            Command::Sanitize(Sanitize::Block) => Method::SanitizeBlock,
            Command::Sanitize(Sanitize::Crypto) => Method::SanitizeCrypto,
            _ => return None,
        };
        Some(order)
    }

    pub fn password_block(&self) -> Option<PasswordBlock> {
        <&[u8; BLOCK]>::try_from(&self.data[..]).ok().map(PasswordBlock::decode)
    }

    /// What the command leaves where our own code carries it out.
    pub fn fill(&self) -> Fill {
        let Some(Command::Sanitize(Sanitize::Overwrite { pattern, passes, invert })) = self.command
        else {
            return Fill::zeros();
        };
        let last = if invert && passes.is_multiple_of(2) { !pattern } else { pattern };
        Fill::detect(&last.to_le_bytes().repeat(2), 0).unwrap_or_else(Fill::zeros)
    }

    pub fn tell(&self, answer: Registers) {
        self.on_answer.iter().for_each(|tell| tell(answer));
    }

    /// Erases the drive that `found` describes. A firmware erase that breaks with
    /// [`IoFault::Transport`] was cut short by a reset, and may be ordered again.
    pub fn carry_out(&self, link: &mut Link, found: &Survey, watcher: &dyn Watcher) -> EraseEnd {
        let drive = link.drive;
        let end = match self.command {
            None => drive
                .overwrite(0..drive.size(), Contents::Zeros, &|done, total| {
                    watcher.progress(done, total)
                })
                .map(|()| EraseEnd::Done),
            Some(command) => self.command_firmware(link, command, found, watcher),
        };
        end.unwrap_or_else(EraseEnd::Broken)
    }

    fn command_firmware(
        &self,
        link: &mut Link,
        command: Command,
        found: &Survey,
        watcher: &dyn Watcher,
    ) -> io::Result<EraseEnd> {
        let in_background = matches!(command, Command::Sanitize(_));
        let timeout = timeout(self.method, found);
        if !in_background && let Err(error) = link.require(Command::ErasePrepare) {
            return Ok(EraseEnd::Unsent(error));
        }
        let drive = link.drive;
        let tick = |elapsed| match drive.erase_progress() {
            Some((done, total)) if !watcher.progress(done, total) => drive.stop_erase(),
            Some(_) => {}
            None => watcher.waiting(elapsed),
        };
        let send = || link.execute(command, &mut self.data.clone(), timeout);
        let (answer, took) = while_ticking(|| TICK, tick, || clock::timed(send));
        let answer =
            answer.map_err(|error| if took < timeout { error } else { for_good(error) })?;
        self.tell(answer);
        let may_have_begun = took > LONGEST_REFUSAL && !found.disk.emulated;
        match accepted(command, answer) {
            Err(_) if may_have_begun => {
                let (name, took) = (command.name(), units::duration(took.as_secs()));
                return Err(io::Error::other(format!(
                    "the drive gave up on {name} after {took} ({answer})"
                )));
            }
            Err(error) if answer.aborted() => return Ok(EraseEnd::Rejected(error)),
            result => result?,
        };
        if in_background {
            await_sanitize(link, found, timeout, watcher).map_err(for_good)?;
        } else if answer.error == DIAGNOSTICS_PASSED {
            return Err(IoFault::Transport.error("the drive answered as it does after a reset"));
        } else if command == Command::EraseUnit && link.identify()?.security().enabled {
            let words = "the drive reported success but still has its password, as after a reset";
            return Err(IoFault::Transport.error(words));
        }
        Ok(EraseEnd::Done)
    }

    /// A SANITIZE whose answer was lost may be running, and would turn the next one down.
    pub fn await_idle(&self, link: &mut Link, found: &Survey, watcher: &dyn Watcher) {
        if let Some(Command::Sanitize(_)) = self.command {
            // Only the end matters here: the result may be that of an earlier SANITIZE.
            let _ = await_sanitize(link, found, timeout(self.method, found), watcher);
        }
    }
}

/// Marks an error as one that sending the command again would not cure.
fn for_good(error: io::Error) -> io::Error {
    match IoFault::of(&error) {
        IoFault::Transport => io::Error::other(error.to_string()),
        _ => error,
    }
}

/// A timeout resets the drive in mid-erase, so this errs far on the long side.
fn timeout(method: Method, found: &Survey) -> Duration {
    let by_estimate = 2 * methods::estimate(method, &found.disk).unwrap_or_default().as_secs();
    let by_size =
        found.largest().saturating_mul(found.disk.sector_size.into()) / SLOWEST_BYTES_PER_SECOND;
    Duration::from_secs(by_estimate.max(by_size) + 2 * HOUR)
}

/// Otherwise the drive refuses all access, the read-back's too. Gives `error` back.
fn clear_failure(link: &mut Link, error: io::Error) -> io::Error {
    let _ = link.send(Command::Sanitize(Sanitize::Status { clear_failure: true }));
    error
}

fn await_sanitize(
    link: &mut Link,
    found: &Survey,
    timeout: Duration,
    watcher: &dyn Watcher,
) -> io::Result<()> {
    let total = found.largest().saturating_mul(found.disk.sector_size.into());
    let (started, mut silent) = (Instant::now(), 0);
    while started.elapsed() < timeout {
        match link.send(Command::Sanitize(Sanitize::Status { clear_failure: false })) {
            // An emulated drive has no link to lose. It tells why its writing ended.
            Err(error) if found.disk.emulated => return Err(clear_failure(link, error)),
            Err(error) if silent == MAX_SILENT_POLLS => return Err(error),
            Err(_) => silent += 1,
            Ok(answer) => match SanitizeStatus::decode(&answer) {
                SanitizeStatus { running: Some(share), .. } if answer.succeeded() => {
                    silent = 0;
                    if !watcher.progress(total / 65536 * u64::from(share), total) {
                        link.drive.stop_erase();
                    }
                }
                SanitizeStatus { succeeded: true, .. } if answer.succeeded() => return Ok(()),
                _ => {
                    let error = io::Error::other("the drive reports that SANITIZE did not succeed");
                    return Err(clear_failure(link, error));
                }
            },
        }
        let pause = if silent > 0 { TICK } else { started.elapsed() / 8 };
        std::thread::sleep(pause.clamp(Duration::from_micros(50), 4 * TICK));
    }
    Err(io::Error::new(
        io::ErrorKind::TimedOut,
        "SANITIZE is still running long after it should have ended",
    ))
}
