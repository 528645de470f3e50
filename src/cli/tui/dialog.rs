//! Where the user is in the view, and what is being asked.

use zeroize::Zeroizing;

use super::disk_row::RowId;
use crate::job::batch::Batch;

#[derive(Default)]
pub struct Ui {
    pub cursor: Option<RowId>,
    pub dialog: Dialog,
    /// What has been typed at the present prompt.
    pub typed: Zeroizing<String>,
    /// A line that stays until the next key.
    pub notice: String,
    /// Warnings and notes, oldest first.
    pub log: Vec<String>,
    pub list: Scroll,
    pub page: Scroll,
    /// The terminal may show things that we did not draw.
    pub repaint: bool,
    pub quit: bool,
}

#[derive(Default)]
pub enum Dialog {
    #[default]
    None,
    Tag(RowId),
    /// With `then_start`, the confirmation follows.
    Password {
        row: RowId,
        master: bool,
        then_start: bool,
    },
    Psid(RowId),
    Method {
        row: RowId,
        choice: usize,
    },
    /// The user wants to start, and a selected disk has yet to answer.
    Starting,
    /// The selected disks are being claimed, in this round.
    Planning(u64),
    Confirm(Batch),
    Question(Question),
    Sleeping,
    Details(RowId),
    Help,
    Log,
}

/// Asked before the action, and answered with `y`.
#[derive(Clone, Copy)]
pub enum Question {
    Stop(RowId),
    Suspend,
    Quit,
}

/// The part of some lines that is on the screen. Drawing fills in the sizes.
#[derive(Clone, Copy, Default)]
pub struct Scroll {
    pub top: usize,
    pub height: usize,
    /// The last line has been on the screen.
    pub end_seen: bool,
}

impl Ui {
    pub fn open(&mut self, dialog: Dialog) {
        (self.dialog, self.typed, self.page) = (dialog, Zeroizing::default(), Scroll::default());
    }

    pub fn close(&mut self) {
        self.open(Dialog::None);
    }

    pub fn record(&mut self, line: &str) {
        self.notice = line.trim().into();
        self.log.push(self.notice.clone());
    }
}

impl Scroll {
    /// The part of `lines` that fits in `height`.
    pub fn show<T>(&mut self, lines: Vec<T>, height: usize) -> Vec<T> {
        let last_top = lines.len().saturating_sub(height);
        (self.top, self.height) = (self.top.min(last_top), height);
        self.end_seen |= self.top == last_top;
        lines.into_iter().skip(self.top).take(height).collect()
    }
}
