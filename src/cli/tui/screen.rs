//! The terminal itself. Nothing here waits for its answer, and its loss is no error.

use std::io::{self, Stdout};

use ratatui::backend::{Backend, CrosstermBackend};
use ratatui::buffer::Buffer;
use ratatui::crossterm::terminal::{self, Clear, ClearType};
use ratatui::crossterm::{cursor, execute};
use ratatui::layout::Rect;
use ratatui::text::Line;
use ratatui::widgets::Widget;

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
