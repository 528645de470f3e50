//! The keys that the terminal sends.

use std::io;
use std::time::Duration;

use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent};
use rustix::event::{PollFd, PollFlags, Timespec};

/// The longest pause within one key's escape sequence.
const SEQUENCE_PAUSE: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// Hands over each key until `take` wants no more, or the terminal is lost.
pub fn read_keys(mut take: impl FnMut(KeyEvent) -> bool) -> io::Result<()> {
    let mut joiner = Joiner::default();
    loop {
        let key = next_key(joiner.sequence.is_some().then_some(&SEQUENCE_PAUSE))?;
        if !joiner.push(key).into_iter().all(&mut take) {
            return Ok(());
        }
    }
}

/// `None` if no key comes in time.
fn next_key(timeout: Option<&Timespec>) -> io::Result<Option<KeyEvent>> {
    let input = io::stdin();
    loop {
        while event::poll(Duration::from_millis(10))? {
            if let Event::Key(key) = event::read()? {
                return Ok(Some(key));
            }
        }
        // Left to itself, crossterm would read a terminal that has hung up for ever.
        let mut watched = [PollFd::new(&input, PollFlags::IN)];
        match rustix::event::poll(&mut watched, timeout) {
            Ok(0) => return Ok(None),
            Ok(_) if watched[0].revents() != PollFlags::IN => {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            Ok(_) | Err(rustix::io::Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
}

/// A serial line can deliver the ESC of an arrow key ahead of the rest. Crossterm then reports the
/// Esc key and some typed letters, which this puts together again.
#[derive(Default)]
struct Joiner {
    /// What has followed an Esc that is held back.
    sequence: Option<String>,
}

impl Joiner {
    /// Takes a key, or `None` for a pause, and gives the keys that are now complete.
    fn push(&mut self, key: Option<KeyEvent>) -> Vec<KeyEvent> {
        let code = key.map(|key| key.code);
        let mut complete = Vec::new();
        match (self.sequence.take().as_deref(), code) {
            (Some(""), Some(KeyCode::Char(opener @ ('[' | 'O')))) => {
                self.sequence = Some(opener.into());
                return complete;
            }
            (Some(""), _) => complete.push(KeyCode::Esc.into()),
            (Some(begun), Some(KeyCode::Char(parameter @ ('0'..='9' | ';')))) => {
                self.sequence = Some(format!("{begun}{parameter}"));
                return complete;
            }
            (Some(begun), Some(KeyCode::Char(last))) => {
                return Vec::from_iter(key_of(&begun[1..], last).map(KeyEvent::from));
            }
            _ => {}
        }
        match code {
            Some(KeyCode::Esc) => self.sequence = Some(String::new()),
            _ => complete.extend(key),
        }
        complete
    }
}

/// The keys that the view uses, as xterm and the VT220 send them.
fn key_of(parameters: &str, last: char) -> Option<KeyCode> {
    Some(match (parameters.split(';').next()?, last) {
        (_, 'A') => KeyCode::Up,
        (_, 'B') => KeyCode::Down,
        (_, 'H') | ("1" | "7", '~') => KeyCode::Home,
        (_, 'F') | ("4" | "8", '~') => KeyCode::End,
        (_, 'P') | ("11", '~') => KeyCode::F(1),
        ("3", '~') => KeyCode::Delete,
        ("5", '~') => KeyCode::PageUp,
        ("6", '~') => KeyCode::PageDown,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::KeyCode::*;
    use super::*;

    /// `^` stands for an ESC that came alone, and `.` for a pause.
    fn joined(input: &str) -> Vec<KeyCode> {
        let key = |letter| match letter {
            '.' => None,
            '^' => Some(Esc.into()),
            _ => Some(Char(letter).into()),
        };
        let mut joiner = Joiner::default();
        input.chars().flat_map(|letter| joiner.push(key(letter))).map(|key| key.code).collect()
    }

    #[test]
    fn a_key_that_arrives_in_parts_is_one_key() {
        assert_eq!(joined("^[1~^[B^OB "), [Home, Down, Down, Char(' ')]);
        assert_eq!(joined("^[1;5A^[6~^[3~^OP"), [Up, PageDown, Delete, F(1)]);
        assert_eq!(joined("^OS^[15~a"), [Char('a')], "F4 and F5 type nothing");
        assert_eq!(joined("^[.a^[^[A"), [Char('a'), Up], "a broken sequence spoils no later key");
    }

    #[test]
    fn the_esc_key_and_typed_text_stay_what_they_are() {
        assert_eq!(joined("^."), [Esc]);
        assert_eq!(joined("^q^^[B"), [Esc, Char('q'), Esc, Down]);
        assert_eq!(joined("^.OB[A"), [Esc, Char('O'), Char('B'), Char('['), Char('A')]);
    }
}
