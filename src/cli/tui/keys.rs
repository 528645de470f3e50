//! What each key does.

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::dialog::{Dialog, Question, Ui};
use super::disk_list::DiskList;
use super::disk_row::{DiskRow, RowId};
use crate::cli::batch;
use crate::job::Choice;
use crate::wire::ata::Password;
use crate::wire::opal::Psid;

/// Longer than any tag, password or phrase.
const MAX_TYPED: usize = 200;

pub struct Keys<'a> {
    pub ui: &'a mut Ui,
    pub disks: &'a mut DiskList,
}

impl Keys<'_> {
    pub fn press(&mut self, key: KeyEvent) {
        self.ui.notice.clear();
        let code = match (key.modifiers.contains(KeyModifiers::CONTROL), key.code) {
            (true, KeyCode::Char('l')) => return self.ui.repaint = true,
            (true, KeyCode::Char('u')) => return self.ui.typed.clear(),
            (true, KeyCode::Char('c')) if matches!(self.ui.dialog, Dialog::None) => {
                KeyCode::Char('q')
            }
            (true, KeyCode::Char('c')) => KeyCode::Esc,
            (true, KeyCode::Char('h')) => KeyCode::Backspace,
            // Some barcode scanners end with a line feed, and some send both.
            (true, KeyCode::Char('j')) if !self.ui.typed.is_empty() => KeyCode::Enter,
            (true, _) => return,
            (false, code) => code,
        };
        match self.ui.dialog {
            Dialog::None => self.in_list(code),
            Dialog::Sleeping => {}
            _ if code == KeyCode::Esc => self.ui.close(),
            Dialog::Starting | Dialog::Planning(_) => {}
            Dialog::Tag(row) => self.in_tag(code, row),
            Dialog::Password { row, master, then_start } => {
                self.in_password(code, row, master, then_start);
            }
            Dialog::Psid(row) => self.in_psid(code, row),
            Dialog::Method { row, choice } => self.in_methods(code, row, choice),
            Dialog::Confirm(_) => self.in_confirmation(code),
            Dialog::Question(question) => self.answer(code, question),
            Dialog::Details(_) | Dialog::Help | Dialog::Log => match code {
                KeyCode::Enter | KeyCode::Char('q') => self.ui.close(),
                _ => self.scroll(code),
            },
        }
    }

    fn in_list(&mut self, code: KeyCode) {
        let rows: Vec<_> = self.disks.in_order().iter().map(|row| row.id).collect();
        let at = rows.iter().position(|&id| Some(id) == self.ui.cursor).unwrap_or(0);
        if let Some(to) = moved(code, at, self.ui.list.height) {
            return self.ui.cursor = rows.get(to).or(rows.last()).copied();
        }
        match (code, rows.get(at)) {
            (KeyCode::Char('a'), _) => self.select_all(),
            (KeyCode::Char('s' | 'S'), _) => self.start(),
            (KeyCode::Char('r'), _) => self.disks.refresh(),
            (KeyCode::Char('z'), _) => self.offer_suspend(),
            (KeyCode::Char('l'), _) => self.ui.open(Dialog::Log),
            (KeyCode::Char('?' | 'h') | KeyCode::F(1), _) => self.ui.open(Dialog::Help),
            (KeyCode::Char('q'), _) if self.disks.running().count() == 0 => self.ui.quit = true,
            (KeyCode::Char('q'), _) => self.ui.open(Dialog::Question(Question::Quit)),
            (KeyCode::Enter, Some(&id)) => self.ui.open(Dialog::Details(id)),
            (KeyCode::Char(letter), Some(&id)) => self.on_disk(letter, id),
            _ => {}
        }
    }

    fn on_disk(&mut self, letter: char, id: RowId) {
        let Some(row) = self.disks.row_mut(id) else { return };
        let notice = &mut self.ui.notice;
        match letter {
            'x' if row.is_running() => self.ui.open(Dialog::Question(Question::Stop(id))),
            ' ' | 't' | 'm' | 'p' | 'P' | 'd' if row.is_running() => {
                *notice = "It is being erased.".into()
            }
            ' ' | 't' | 'm' | 'p' | 'P' | 'd' if row.gone => *notice = "It is unplugged.".into(),
            't' | 'm' | 'p' | 'P' | 'd' if row.job.is_some() => {
                *notice = "It is finished. Space selects it for another erase.".into();
            }
            ' ' if row.job.is_some() => {
                (row.job, row.selected) = (None, true);
                self.disks.ask(id);
            }
            ' ' if row.selected || row.can_be_selected() => row.selected ^= true,
            ' ' => *notice = "It cannot be selected now.".into(),
            't' => self.ui.open(Dialog::Tag(id)),
            'd' => {
                row.entry.request.deactivate ^= true;
                *notice = match row.entry.request.deactivate {
                    true => "Its idle volumes and arrays will be stopped, once you confirm.".into(),
                    false => "Nothing on it will be stopped.".into(),
                };
                self.disks.ask(id);
            }
            'P' => self.ui.open(Dialog::Psid(id)),
            'p' => {
                let master = row.entry.request.master;
                self.ui.open(Dialog::Password { row: id, master, then_start: false });
            }
            'm' if row.answered && row.choices.is_empty() => {
                *notice = "It offers no method now.".into();
            }
            'm' => {
                let asked = &row.entry.request;
                let is_asked = |it: &Choice| {
                    it.resumes == asked.resume && (it.resumes || it.method == asked.method)
                };
                let choice = row.choices.iter().position(is_asked).unwrap_or(0);
                self.ui.open(Dialog::Method { row: id, choice });
            }
            _ => {}
        }
    }

    /// Selects every disk that is ready; if they all are selected, none.
    fn select_all(&mut self) {
        let rows = &mut self.disks.rows;
        let more = rows.iter().any(|row| row.is_ready() && !row.selected);
        rows.iter_mut().for_each(|row| row.selected = more && (row.selected || row.is_ready()));
    }

    /// Goes on to the next selected disk, so that tags can be scanned one after another.
    fn in_tag(&mut self, code: KeyCode, id: RowId) {
        let Some(row) = self.disks.row_mut(id) else { return self.ui.close() };
        let (tag, typed) = (&mut row.entry.request.certificate.asset_tag, self.ui.typed.trim());
        match code {
            KeyCode::Enter | KeyCode::Tab if typed.is_empty() => {}
            KeyCode::Enter | KeyCode::Tab => *tag = Some(typed.into()),
            KeyCode::Delete => *tag = None,
            _ => return self.edit(code),
        }
        let below = self.disks.rows.iter().skip_while(|row| row.id != id).skip(1);
        let next = below.filter(|row| row.selected).map(|row| row.id).next();
        self.ui.cursor = next.or(self.ui.cursor);
        self.ui.open(next.map_or(Dialog::None, Dialog::Tag));
    }

    fn in_password(&mut self, code: KeyCode, id: RowId, master: bool, then_start: bool) {
        let Some(row) = self.disks.row_mut(id) else { return self.ui.close() };
        match code {
            KeyCode::Tab => {
                self.ui.dialog = Dialog::Password { row: id, master: !master, then_start }
            }
            KeyCode::Enter => {
                let request = &mut row.entry.request;
                match Password::literal(self.ui.typed.as_bytes()) {
                    _ if self.ui.typed.is_empty() => request.password = None,
                    Ok(password) => request.set_password(password.as_bytes()),
                    Err(error) => return self.ui.notice = format!("{error}."),
                }
                (request.master, row.password_asked) = (master, true);
                self.disks.ask(id);
                self.ui.close();
                if then_start {
                    self.start();
                }
            }
            _ => self.edit(code),
        }
    }

    fn in_psid(&mut self, code: KeyCode, id: RowId) {
        // Some scanners end with a tab.
        if !matches!(code, KeyCode::Enter | KeyCode::Tab) {
            return self.edit(code);
        }
        let typed = std::mem::take(&mut self.ui.typed);
        match (!typed.is_empty()).then(|| Psid::parse(&typed)).transpose() {
            Ok(psid) => {
                self.disks.give_psid(id, psid.as_ref().map(Psid::reveal));
                self.ui.close();
            }
            Err(error) => self.ui.notice = format!("Try again: {}.", error.cause()),
        }
    }

    fn in_methods(&mut self, code: KeyCode, id: RowId, choice: usize) {
        let Some(DiskRow { choices, .. }) = self.disks.row(id) else { return self.ui.close() };
        if let Some(to) = moved(code, choice, choices.len()) {
            let choice = to.min(choices.len().saturating_sub(1));
            return self.ui.dialog = Dialog::Method { row: id, choice };
        }
        let Some(&Choice { method, resumes, .. }) = choices.get(choice) else { return };
        let for_selected = match code {
            KeyCode::Enter => false,
            KeyCode::Char('a') => true,
            _ => return,
        };
        let is_meant = |row: &DiskRow| if for_selected { row.selected } else { row.id == id };
        for row in self.disks.rows.iter_mut().filter(|row| is_meant(row)) {
            (row.entry.request.method, row.entry.request.resume) = (method, resumes);
        }
        self.disks.ask_each(is_meant);
        self.ui.close();
    }

    /// Takes the next step towards the confirmation.
    pub fn start(&mut self) {
        if self.disks.selected().any(|row| row.plan.is_none()) {
            // Asking a disk and claiming it would each take the other for another program.
            self.ui.open(Dialog::Starting);
        } else if let Some(row) = self.disks.selected().find(|row| row.awaits_password()) {
            self.ui.cursor = Some(row.id);
            let master = row.entry.request.master;
            self.ui.open(Dialog::Password { row: row.id, master, then_start: true });
        } else if self.disks.selected().count() == 0 {
            self.ui.close();
            self.ui.notice =
                "No disk is selected. Space selects one, and a all that are ready.".into();
        } else {
            self.ui.open(Dialog::Planning(self.disks.plan()));
        }
    }

    fn in_confirmation(&mut self, code: KeyCode) {
        let Dialog::Confirm(planned) = &self.ui.dialog else { return };
        let count = planned.items.len();
        match code {
            // The phrase is asked for, and shown, only at the end of the list.
            KeyCode::Char(_) if !self.ui.page.end_seen => {}
            KeyCode::Char(_) | KeyCode::Backspace => self.edit(code),
            KeyCode::Enter if !self.ui.page.end_seen => self.scroll(KeyCode::PageDown),
            KeyCode::Enter if count == 0 || batch::is_phrase(&self.ui.typed, count) => {
                if let Dialog::Confirm(planned) = std::mem::take(&mut self.ui.dialog) {
                    self.disks.start(planned);
                }
                self.ui.close();
            }
            KeyCode::Enter => {
                self.ui.typed.clear();
                self.ui.notice = "That is not the phrase. Nothing was erased.".into();
            }
            _ => self.scroll(code),
        }
    }

    fn offer_suspend(&mut self) {
        if !self.disks.rows.iter().any(DiskRow::thaws_in_sleep) {
            self.ui.notice = "No real drive is frozen, so suspending would not help.".into();
        } else if self.disks.running().count() > 0 {
            self.ui.notice =
                "Suspending would cut the power of the running erases. Wait for them.".into();
        } else {
            self.ui.open(Dialog::Question(Question::Suspend));
        }
    }

    fn answer(&mut self, code: KeyCode, question: Question) {
        self.ui.close();
        match question {
            _ if !matches!(code, KeyCode::Char('y' | 'Y')) => {}
            Question::Stop(id) => {
                self.ui.notice = match self.disks.jobs.get(&id).map(|job| job.cancel()) {
                    Some(Err(error)) => format!("Cannot stop: {}.", error.cause()),
                    _ => "Stopping at the next safe point.".into(),
                };
            }
            Question::Suspend => {
                self.disks.suspend();
                self.ui.open(Dialog::Sleeping);
            }
            Question::Quit => {
                self.disks.running().for_each(|job| job.cancel_when_safe());
                self.ui.quit = true;
            }
        }
    }

    fn edit(&mut self, code: KeyCode) {
        match code {
            KeyCode::Char(c) if !c.is_control() && self.ui.typed.len() < MAX_TYPED => {
                self.ui.typed.push(c);
            }
            KeyCode::Backspace => _ = self.ui.typed.pop(),
            _ => {}
        }
    }

    fn scroll(&mut self, code: KeyCode) {
        let page = &mut self.ui.page;
        page.top = moved(code, page.top, page.height).unwrap_or(page.top);
    }
}

/// Where a key of movement leads from line `at`. That may be beyond the last line.
fn moved(code: KeyCode, at: usize, page: usize) -> Option<usize> {
    match code {
        KeyCode::Up | KeyCode::Char('k') => Some(at.saturating_sub(1)),
        KeyCode::Down | KeyCode::Char('j') => Some(at.saturating_add(1)),
        KeyCode::PageUp => Some(at.saturating_sub(page)),
        KeyCode::PageDown => Some(at.saturating_add(page)),
        KeyCode::Home => Some(0),
        KeyCode::End => Some(usize::MAX),
        _ => None,
    }
}
