//! Sends a Format or a Sanitize, and waits for its end.

use std::io;
use std::time::{Duration, Instant};

use super::remedies;
use crate::base::parallel::while_ticking;
use crate::base::{IoFault, units};
use crate::drive::nvme::{Completion, Link};
use crate::sanitize::{EraseEnd, Watcher};
use crate::wire::nvme::{Command, Sanitize, SanitizeLog, SanitizeState};

/// A Format may overwrite every block, on a drive that manages only this many bytes a second.
const SLOWEST_FORMAT: u64 = 10 * units::MIB;
const FORMAT_MARGIN: Duration = Duration::from_hours(2);
const POLL: Duration = Duration::from_secs(1);
/// How long the log may go on describing the Sanitize before ours.
const LOG_DELAY: Duration = Duration::from_secs(30);
/// How long the log may be unreadable. A Sanitize goes on through a reset of the controller.
const SILENCE: Duration = Duration::from_mins(5);
/// How long the progress may stand still, beyond the drive's own estimate.
const STANDSTILL: Duration = Duration::from_hours(12);

/// Formats a drive of `bytes` bytes. The command itself lasts until the erase has ended.
pub fn format(link: &mut Link, command: Command, bytes: u64, watcher: &dyn Watcher) -> EraseEnd {
    let timeout = FORMAT_MARGIN + Duration::from_secs(bytes / SLOWEST_FORMAT);
    let tick = |elapsed| watcher.waiting(elapsed);
    let answer = while_ticking(|| POLL, tick, || link.send_within(command, timeout));
    end_of(command, answer)
}

/// Sanitizes a drive, and counts its progress as a share of `bytes`.
pub fn sanitize(link: &mut Link, order: Sanitize, bytes: u64, watcher: &dyn Watcher) -> EraseEnd {
    // Read as late as this, the log shows that the witnesses were written, and so differs from
    // the log after ours even if an earlier Sanitize had the same command.
    let before = match link.demand(Command::SanitizeLog, SanitizeLog::decode) {
        Ok(before) => before,
        Err(error) => return EraseEnd::Unsent(error),
    };
    let command = Command::Sanitize(order);
    let answer = link.send(command);
    let is_answered = answer.as_ref().is_ok_and(|end| !end.status.is_from_path());
    let sent = end_of(command, answer);
    if is_answered && !matches!(sent, EraseEnd::Done) {
        return sent;
    }
    // Without an answer the drive may still have begun, and then its log shows that.
    let progress = |parts: u16| {
        let done = u128::from(bytes) * u128::from(parts) / u128::from(SanitizeLog::WHOLE);
        watcher.progress(done as u64, bytes);
    };
    let patience = before.estimate(order.action).unwrap_or_default();
    let followed = await_start(link, &before).and_then(|()| follow(link, patience, &progress));
    match followed.and_then(|log| judge(&log, order)) {
        Ok(()) => {
            watcher.progress(bytes, bytes);
            EraseEnd::Done
        }
        Err(error) => EraseEnd::Broken(error),
    }
}

fn end_of(command: Command, answer: io::Result<Completion>) -> EraseEnd {
    let name = command.name();
    match answer.map(|completion| completion.status) {
        Ok(status) if status.succeeded() => EraseEnd::Done,
        Ok(status) if status.is_rejection() => EraseEnd::Rejected(status.fault().error(format!(
            "the drive rejected {name} with {status}; {}",
            remedies::of_rejection(status)
        ))),
        Ok(status) => EraseEnd::Broken(status.fault().error(format!("{name} ended with {status}"))),
        Err(error) => {
            EraseEnd::Broken(IoFault::of(&error).error(format!("{name} got no answer: {error}")))
        }
    }
}

/// Waits until the log no longer describes the Sanitize `before` ours.
fn await_start(link: &mut Link, before: &SanitizeLog) -> io::Result<()> {
    for _ in 0..polls_in(LOG_DELAY) {
        let log = read_log(link)?;
        // The mark for "unwritten" falls with any write, so only its rise tells of a Sanitize.
        if (log.state, log.command) != (before.state, before.command)
            || log.unwritten && !before.unwritten
        {
            return Ok(());
        }
        link.transport.pause(POLL);
    }
    let earlier = match before.state {
        SanitizeState::Failed => "one that failed, as it did before",
        SanitizeState::Never => "none",
        _ => "only an earlier one",
    };
    let cause = format!("the Sanitize was sent, but the drive's log shows {earlier}");
    Err(IoFault::Transport.error(cause))
}

/// Polls until no Sanitize is running, and gives the log as it then is.
pub fn follow(
    link: &mut Link,
    estimate: Duration,
    progress: &dyn Fn(u16),
) -> io::Result<SanitizeLog> {
    let (mut furthest, mut idle_polls) = (0, 0);
    loop {
        let log = read_log(link)?;
        let SanitizeState::Running(parts) = log.state else { return Ok(log) };
        idle_polls = if parts > furthest { 0 } else { idle_polls + 1 };
        furthest = furthest.max(parts);
        progress(furthest);
        if idle_polls > polls_in(STANDSTILL + estimate) {
            return Err(io::Error::other(format!(
                "the Sanitize has made no progress for {} hours, and no command can stop it. It \
                 goes on after a power cycle, and some drives never end it. If `nullproof \
                 recover` still shows no progress, ask the maker, and treat the data as present",
                (STANDSTILL + estimate).as_secs() / 3600
            )));
        }
        link.transport.pause(POLL);
    }
}

fn read_log(link: &mut Link) -> io::Result<SanitizeLog> {
    let (started, mut polls) = (Instant::now(), 0);
    loop {
        let error = match link.demand(Command::SanitizeLog, SanitizeLog::decode) {
            Ok(log) => return Ok(log),
            Err(error) => error,
        };
        polls += 1;
        let is_hopeless = polls > polls_in(SILENCE) || polls > 1 && started.elapsed() > SILENCE;
        if is_hopeless || IoFault::of(&error) == IoFault::Lost {
            return Err(IoFault::Lost.error(format!("its Sanitize cannot be followed: {error}")));
        }
        link.transport.pause(POLL);
    }
}

fn polls_in(time: Duration) -> u64 {
    time.as_secs() / POLL.as_secs()
}

fn judge(log: &SanitizeLog, order: Sanitize) -> io::Result<()> {
    let fault = match log.state {
        SanitizeState::Done if !log.is_of_other_action(order.action) => return Ok(()),
        SanitizeState::Done => "the drive's log shows another kind of Sanitize than ours",
        SanitizeState::Failed => {
            "the drive reports that the Sanitize failed, and may now refuse reads and writes; \
             erase it again, or run `nullproof recover`"
        }
        _ => "the drive's log does not say that the Sanitize ended well",
    };
    Err(io::Error::other(fault))
}
