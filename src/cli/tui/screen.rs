//! The terminal itself. Nothing here waits for its answer, and its loss is no error.

use std::io::{self, Stdout};
use std::time::Duration;

use ratatui::backend::{Backend, CrosstermBackend};
use ratatui::buffer::Buffer;
use ratatui::crossterm::event::{self, Event, KeyEvent};
use ratatui::crossterm::terminal::{self, Clear, ClearType};
use ratatui::crossterm::{cursor, execute};
use ratatui::layout::Rect;
use ratatui::text::Line;
use ratatui::widgets::Widget;
use rustix::event::{PollFd, PollFlags};

/// A serial console does not tell its size.
const STANDARD_SIZE: (u16, u16) = (80, 24);

pub struct Screen {
    backend: CrosstermBackend<Stdout>,
    shown: Buffer,
}

impl Screen {
    pub fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen =
            Self { backend: CrosstermBackend::new(io::stdout()), shown: Buffer::default() };
        execute!(
            io::stdout(),
            terminal::EnterAlternateScreen,
            terminal::DisableLineWrap,
            cursor::Hide
        )?;
        Ok(screen)
    }

    /// Columns and lines.
    pub fn size() -> (u16, u16) {
        let told = rustix::termios::tcgetwinsize(io::stdout()).ok();
        told.map(|it| (it.ws_col, it.ws_row))
            .filter(|it| it.0 > 0 && it.1 > 0)
            .unwrap_or(STANDARD_SIZE)
    }

    /// Sends what differs from the last picture, or with `afresh` all of it.
    pub fn draw(
        &mut self,
        lines: &[Line],
        (width, height): (u16, u16),
        afresh: bool,
    ) -> io::Result<()> {
        let area = Rect::new(0, 0, width, height);
        if afresh || self.shown.area != area {
            execute!(io::stdout(), Clear(ClearType::All))?;
            self.shown = Buffer::empty(area);
        }
        let mut next = Buffer::empty(area);
        lines.iter().zip(area.rows()).for_each(|(line, row)| line.render(row, &mut next));
        if next != self.shown {
            self.backend.draw(self.shown.diff(&next).into_iter())?;
            self.shown = next;
        }
        Backend::flush(&mut self.backend)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // An older Linux console has no second screen to leave, so this one is cleared.
        let _ = execute!(
            io::stdout(),
            Clear(ClearType::All),
            cursor::MoveTo(0, 0),
            terminal::EnableLineWrap,
            terminal::LeaveAlternateScreen,
            cursor::Show
        );
        let _ = terminal::disable_raw_mode();
    }
}

/// Hands over each key until `take` wants no more, or the terminal is lost.
pub fn read_keys(mut take: impl FnMut(KeyEvent) -> bool) -> io::Result<()> {
    let input = io::stdin();
    loop {
        // Left to itself, crossterm would read a terminal that has hung up for ever.
        let mut watched = [PollFd::new(&input, PollFlags::IN)];
        match rustix::event::poll(&mut watched, None) {
            Err(rustix::io::Errno::INTR) => continue,
            other => other?,
        };
        if watched[0].revents() != PollFlags::IN {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        while event::poll(Duration::from_millis(10))? {
            if let Event::Key(key) = event::read()?
                && !take(key)
            {
                return Ok(());
            }
        }
    }
}
