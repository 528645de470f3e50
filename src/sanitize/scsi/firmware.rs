//! Starts a drive's own erase, and follows it to its end.

use std::io;
use std::time::Duration;

use super::methods::sanitize_action;
use crate::base::IoFault;
use crate::drive::scsi::{Failure, Link, State, Survey};
use crate::sanitize::{EraseEnd, Method};
use crate::wire::scsi::{Command, Condition};

/// A key change ends at once, and an overwrite takes a day, so the pauses grow.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Longer than the largest drive takes, for one that never says how far it is.
const LONGEST_WITHOUT_NEWS: Duration = Duration::from_hours(7 * 24);
const LONGEST_STALL: Duration = Duration::from_hours(24);
/// Questions in a row that may get lost, as during a reset of the link.
const LOST_QUESTIONS: u32 = 30;

/// Is told the share that is done in 65,536ths, if the drive says, and the time waited.
pub type OnPoll<'a> = &'a dyn Fn(Option<u16>, Duration);

/// The erasing command; `None` if the host does the work.
pub fn command(method: Method, found: &Survey) -> Option<Command> {
    let protection = found.capacity.unwrap_or_default().protection;
    let sanitize =
        sanitize_action(method).map(|action| Command::Sanitize { action, may_exit: true });
    sanitize.or((method == Method::ScsiFormat).then_some(Command::FormatUnit(protection)))
}

pub fn erase(link: &mut Link, command: &Command, on_poll: OnPoll) -> EraseEnd {
    let sent = match (link.run(command), command) {
        // Some drives lack the option, and none takes it after a failure that came without it.
        (Err(failure), &Command::Sanitize { action, .. })
            if failure.is_illegal() || failure.condition() == Some(Condition::SanitizeFailed) =>
        {
            link.run(&Command::Sanitize { action, may_exit: false })
        }
        (sent, _) => sent,
    };
    if let Err(failure) = sent {
        let error = failure.of(command.name());
        if was_turned_down(&failure) {
            return EraseEnd::Rejected(error);
        }
        // Some adapters lose the answer to a command that the drive is running.
        if !link.state().is_ok_and(State::is_erasing) {
            return EraseEnd::Broken(error);
        }
    }
    match follow(link, on_poll).and_then(State::check) {
        Ok(()) => EraseEnd::Done,
        Err(error) => EraseEnd::Broken(error),
    }
}

/// Whether the command is known not to have begun.
fn was_turned_down(failure: &Failure) -> bool {
    use Condition::{BadSector, FormatCorrupt, SanitizeFailed};
    match failure.fault() {
        IoFault::Unsupported | IoFault::Shut => {
            !matches!(failure.condition(), Some(BadSector | FormatCorrupt | SanitizeFailed))
        }
        _ => false,
    }
}

/// Waits while the drive erases itself, and gives the state in which that leaves it.
pub fn follow(link: &mut Link, on_poll: OnPoll) -> io::Result<State> {
    let mut waiting = Waiting::default();
    // A drive may tell of its erase in answer to either command, and of a failure only once.
    let first = waiting.until_idle(link, Link::state_on_request, on_poll)?;
    let last = waiting.until_idle(link, Link::state, on_poll)?;
    let is_failure = |state: &State| match state {
        State::Unready(sense) => {
            let broken = [Condition::SanitizeFailed, Condition::FormatCorrupt];
            sense.deferred || broken.contains(&sense.condition())
        }
        _ => false,
    };
    Ok(Some(first).filter(is_failure).unwrap_or(last))
}

#[derive(Default)]
struct Waiting {
    waited: Duration,
    progress: Option<u16>,
    /// When the progress last changed.
    moved_at: Duration,
}

impl Waiting {
    fn until_idle<'a>(
        &mut self,
        link: &mut Link<'a>,
        ask: fn(&mut Link<'a>) -> io::Result<State>,
        on_poll: OnPoll,
    ) -> io::Result<State> {
        let mut lost = 0;
        loop {
            match ask(link) {
                Ok(state @ State::Unready(sense)) if state.is_erasing() => {
                    lost = 0;
                    self.note(sense.progress)?;
                    on_poll(self.progress, self.waited);
                }
                Ok(state) => return Ok(state),
                Err(error) if IoFault::of(&error) != IoFault::Transport => return Err(error),
                Err(_) if lost < LOST_QUESTIONS => lost += 1,
                // The erase may well go on, so its result is unknown.
                Err(error) => return Err(IoFault::Lost.error(error.to_string())),
            }
            let pause = (self.waited / 4).clamp(FIRST_PAUSE, LONGEST_PAUSE);
            let pause = if lost > 0 { LONGEST_PAUSE } else { pause };
            link.drive.pause(pause);
            self.waited += pause;
        }
    }

    fn note(&mut self, progress: Option<u16>) -> io::Result<()> {
        if progress > self.progress {
            (self.progress, self.moved_at) = (progress, self.waited);
        }
        let patience = if self.progress > Some(0) { LONGEST_STALL } else { LONGEST_WITHOUT_NEWS };
        if self.waited - self.moved_at <= patience {
            return Ok(());
        }
        let hours = patience.as_secs() / 3600;
        Err(IoFault::Lost
            .error(format!("the drive's erase has made no progress for {hours} hours")))
    }
}

/// Takes the drive out of the state that a failed SANITIZE leaves, if the drive allows that. The
/// data that the SANITIZE missed can then be read again. Says whether it worked.
pub fn exit_failure(link: &mut Link) -> bool {
    link.run(&Command::ExitFailureMode).is_ok()
        && link.state().is_ok_and(|state| state.condition() != Some(Condition::SanitizeFailed))
}
