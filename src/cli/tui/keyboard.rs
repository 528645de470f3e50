//! The keys that the terminal sends.
//!
//! Crossterm's reader does not suit a serial line, which splits and bunches bytes at will. It takes
//! the ESC of a split arrow key for the Esc key, and Esc with an Enter close behind for Alt+Enter.

use std::io;

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::retry_on_intr;

const ESC: u8 = 0x1B;
/// The longest pause within one key's bytes.
const PAUSE: Timespec = Timespec { tv_sec: 0, tv_nsec: 150_000_000 };

/// Hands over each key until `take` wants no more, or the terminal is lost.
pub fn read_keys(mut take: impl FnMut(KeyEvent) -> bool) -> io::Result<()> {
    let (input, mut decoder, mut byte) = (io::stdin(), Decoder::default(), [0]);
    loop {
        let timeout = (!decoder.begun.is_empty()).then_some(&PAUSE);
        let mut watched = [PollFd::new(&input, PollFlags::IN)];
        let keys = if retry_on_intr(|| rustix::event::poll(&mut watched, timeout))? == 0 {
            decoder.break_off()
        } else if retry_on_intr(|| rustix::io::read(&input, &mut byte))? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        } else {
            decoder.push(byte[0])
        };
        if !keys.into_iter().all(&mut take) {
            return Ok(());
        }
    }
}

#[derive(Default)]
struct Decoder {
    /// The bytes of an unfinished key.
    begun: Vec<u8>,
}

impl Decoder {
    /// Gives the keys that this byte completes.
    fn push(&mut self, byte: u8) -> Vec<KeyEvent> {
        self.begun.push(byte);
        let key = match (&self.begun[..], str::from_utf8(&self.begun)) {
            ([ESC] | [ESC, b'[' | b'O'] | [ESC, b'[', b'['], _) => return Vec::new(),
            ([ESC, b'[' | b'O', .., b'0'..=b'?'], _) => return Vec::new(),
            ([ESC, b'[' | b'O', parameters @ .., b'@'..=b'~'], _) => named(parameters, byte),
            ([first, ..], Ok(text)) if *first != ESC => text.chars().next().map(typed),
            ([first, ..], Err(error)) if *first != ESC && error.error_len().is_none() => {
                return Vec::new();
            }
            // The byte does not continue what was begun, so it begins the next key.
            ([_, _, ..], _) => return [self.break_off(), self.push(byte)].concat(),
            _ => None,
        };
        self.begun.clear();
        Vec::from_iter(key)
    }

    /// An unfinished escape sequence counts as the Esc key, which only ever cancels.
    fn break_off(&mut self) -> Vec<KeyEvent> {
        let is_escape = std::mem::take(&mut self.begun).first() == Some(&ESC);
        Vec::from_iter(is_escape.then(|| KeyCode::Esc.into()))
    }
}

fn typed(letter: char) -> KeyEvent {
    match letter {
        '\r' => KeyCode::Enter.into(),
        '\t' => KeyCode::Tab.into(),
        '\x7F' => KeyCode::Backspace.into(),
        '\0'..' ' => {
            let held = char::from(letter as u8 | 0x60);
            KeyEvent::new(KeyCode::Char(held), KeyModifiers::CONTROL)
        }
        _ => KeyCode::Char(letter).into(),
    }
}

/// The keys that the view uses, as xterm, the VT220 and the Linux console send them.
fn named(parameters: &[u8], last: u8) -> Option<KeyEvent> {
    let code = match (parameters.split(|&byte| byte == b';').next()?, last) {
        (b"" | b"1", b'A') => KeyCode::Up,
        (b"" | b"1", b'B') => KeyCode::Down,
        (b"" | b"1", b'H') | (b"1" | b"7", b'~') => KeyCode::Home,
        (b"" | b"1", b'F') | (b"4" | b"8", b'~') => KeyCode::End,
        (b"" | b"1", b'P') | (b"11", b'~') | (b"[", b'A') => KeyCode::F(1),
        (b"3", b'~') => KeyCode::Delete,
        (b"5", b'~') => KeyCode::PageUp,
        (b"6", b'~') => KeyCode::PageDown,
        _ => return None,
    };
    Some(code.into())
}

#[cfg(test)]
mod tests {
    use super::KeyCode::*;
    use super::*;

    /// `^` stands for ESC, and `.` for a pause.
    fn decoded(input: &[u8]) -> Vec<KeyCode> {
        let mut decoder = Decoder::default();
        let keys = input.iter().flat_map(|&byte| match byte {
            b'.' => decoder.break_off(),
            b'^' => decoder.push(ESC),
            _ => decoder.push(byte),
        });
        keys.map(|key| key.code).collect()
    }

    #[test]
    fn a_sequence_is_one_key_or_none() {
        assert_eq!(decoded(b"^[1~^[B^OB "), [Home, Down, Down, Char(' ')]);
        assert_eq!(decoded(b"^[1;5A^[6~^[3~^OP^[[A"), [Up, PageDown, Delete, F(1), F(1)]);
        assert_eq!(decoded(b"^OS^[15~^[[B^[?1;2ca"), [Char('a')], "the others type nothing");
    }

    #[test]
    fn an_esc_is_never_lost_in_the_key_behind_it() {
        assert_eq!(decoded(b"^."), [Esc]);
        assert_eq!(decoded(b"^\r^[\r^O\r"), [Esc, Enter, Esc, Enter, Esc, Enter]);
        assert_eq!(decoded(b"^q^^[B^[.a"), [Esc, Char('q'), Esc, Down, Esc, Char('a')]);
        assert_eq!(decoded("^é".as_bytes()), [Esc, Char('é')]);
    }

    #[test]
    fn typed_text_stays_whole() {
        assert_eq!(decoded("O[1é漢🙂".as_bytes()), Vec::from_iter("O[1é漢🙂".chars().map(Char)));
        assert_eq!(decoded(b"\xE9a\xFF\xE9.\t\x7F"), [Char('a'), Tab, Backspace]);
        assert_eq!(typed('\x03'), KeyEvent::new(Char('c'), KeyModifiers::CONTROL));
    }
}
