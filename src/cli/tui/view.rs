//! Lays out the screen. It draws only ASCII, and colour repeats what the words say.

use ratatui::style::{Style, Stylize};
use ratatui::text::Line;

use super::dialog::{Dialog, Question, Ui};
use super::disk_list::DiskList;
use super::disk_row::{DiskRow, RowId};
use super::pages;
use super::table::{self, TextRow};
use crate::base::text::printable;
use crate::cli::batch;
use crate::cli::terminal::{layout, summary};

/// The lines on the disk under the cursor.
const BRIEF_LINES: usize = 4;
const UNSEEN_LINES: usize = 3;
const LIST_KEYS: &str = "Space select  a all  t tag  m method  p password  S start  ? help  q quit";
const PAGE_KEYS: &str = "Up, Down, PgUp, PgDn scroll   Esc back";

pub struct View<'a> {
    pub ui: &'a mut Ui,
    pub disks: &'a DiskList,
    pub width: usize,
    pub height: usize,
    pub colour: bool,
}

impl View<'_> {
    /// From the top: a title, the list or a page, a prompt or a notice, and the keys.
    pub fn lines(&mut self) -> Vec<Line<'static>> {
        let room = self.height.saturating_sub(3);
        let (title, mut body) = match self.page() {
            Some((title, page)) => {
                let page = layout::broken(page, self.width);
                let total = page.len();
                let shown = self.ui.page.show(page, room);
                let title = format!("{title}{}", position(self.ui.page.top, room, total));
                (title, shown.into_iter().map(Line::from).collect())
            }
            None => {
                let unseen = self.unseen();
                let list = self.list_and_brief(room.saturating_sub(unseen.len()));
                (self.totals(), [unseen, list].concat())
            }
        };
        body.resize(room, Line::default());
        let (prompt, keys) = self.prompt();
        let notice = printable(&self.ui.notice);
        let notice = console::truncate_str(&notice, self.width.saturating_sub(1).max(3), "...");
        let foot = match (prompt, &*notice) {
            (Some(prompt), "") => [Line::from(prompt).bold(), bar(keys)],
            (Some(prompt), notice) => [Line::from(prompt).bold(), bar(notice)],
            (None, notice) => [Line::from(notice.to_owned()).bold(), bar(keys)],
        };
        [bar(&title)].into_iter().chain(body).chain(foot).collect()
    }

    fn totals(&self) -> String {
        let endings: Vec<_> = (self.disks.endings())
            .map(|(_, result)| match result {
                None => "running".into(),
                Some(Ok(stored)) => stored.report.verdict.to_string(),
                Some(Err(error)) => summary::ending(error).into(),
            })
            .collect();
        let count = |word| (endings.iter().filter(|ending| *ending == word).count(), word);
        let counts =
            ["running", "passed", "failed", "inconclusive", "refused", "passed over"].map(count);
        let counts = [(self.disks.selected().count(), "selected")].into_iter().chain(counts);
        let counts =
            counts.filter(|(count, _)| *count > 0).map(|(count, word)| format!(", {count} {word}"));
        let disks = self.disks.rows.iter().filter(|row| !row.gone).count();
        let plural = if disks == 1 { "" } else { "s" };
        format!("nullproof  {disks} disk{plural}{}", counts.collect::<String>())
    }

    /// It stays above the list, which would otherwise pass for all that the computer holds.
    fn unseen(&self) -> Vec<Line<'static>> {
        let sentences = self.disks.unseen.iter().map(summary::unseen);
        let lines = sentences.flat_map(|it| layout::hanging("", &it, self.width)).collect();
        let mut lines = layout::broken(lines, self.width);
        if lines.len() > UNSEEN_LINES {
            lines.truncate(UNSEEN_LINES - 1);
            lines.push("Press l to see all that is NOT SEEN.".into());
        }
        lines.into_iter().map(|line| Line::from(line).bold()).collect()
    }

    /// The title and the text of whatever covers the list.
    fn page(&self) -> Option<(String, Vec<String>)> {
        let width = self.width;
        Some(match &self.ui.dialog {
            Dialog::Help => ("Help".into(), pages::HELP.lines().map(String::from).collect()),
            Dialog::Log => {
                let unseen = Vec::from_iter(self.disks.unseen.iter().map(summary::unseen));
                let lasting = unseen.iter().chain(&self.disks.manifest_warnings);
                let all = lasting.chain(self.ui.log.iter().rev());
                let lines = all.flat_map(|line| layout::hanging("- ", line, width)).collect();
                ("Messages, newest first".into(), lines)
            }
            Dialog::Details(id) => (self.name(*id), pages::details(self.disks.row(*id)?, width)),
            Dialog::Method { row, choice } => {
                let lines = pages::methods(&self.disks.row(*row)?.choices, *choice, width);
                (format!("Method for {}", self.name(*row)), lines)
            }
            Dialog::Confirm(batch) => {
                let title = match batch.items.len() {
                    0 => "None of the selected disks can be erased".into(),
                    1 => "All data on this disk will be destroyed".into(),
                    disks => format!("All data on these {disks} disks will be destroyed"),
                };
                (title, pages::confirmation(batch, self.disks, width))
            }
            _ => return None,
        })
    }

    fn list_and_brief(&mut self, room: usize) -> Vec<Line<'static>> {
        let rows = self.disks.in_order();
        let at = rows.iter().position(|row| Some(row.id) == self.ui.cursor).unwrap_or(0);
        let Some(current) = rows.get(at) else {
            return vec![
                "".into(),
                " No disks yet. They appear here as they are plugged in.".into(),
            ];
        };
        self.ui.cursor = Some(current.id);
        let height = room.saturating_sub(BRIEF_LINES + 1);
        let mut lines = self.list(&rows, height);
        lines.resize(height, Line::default());
        let brief = layout::broken(pages::brief(current, self.width), self.width);
        let more = if brief.len() > BRIEF_LINES { "(Enter shows more) " } else { "" };
        let rule = format!("-- disk {} of {} {more}", at + 1, rows.len());
        lines.push(format!("{rule:-<0$}", self.width).into());
        lines.extend(brief.into_iter().map(Line::from));
        lines
    }

    /// The rows around the cursor, under the heading of the first of them.
    fn list(&mut self, rows: &[&DiskRow], height: usize) -> Vec<Line<'static>> {
        let tables = table::rows(rows, self.ui.cursor, self.width);
        let mut rows: Vec<_> =
            tables.iter().flat_map(|table| table.iter().map(|row| (&table[0], row))).collect();
        rows.remove(0);
        let at = rows.iter().position(|(_, row)| row.id == self.ui.cursor).unwrap_or(0);
        let (scroll, height) = (&mut self.ui.list, height.saturating_sub(1).max(1));
        scroll.top = scroll.top.clamp((at + 1).saturating_sub(height), at);
        let shown = scroll.show(rows, height);
        let heading =
            shown.first().filter(|(_, row)| row.id.is_some()).map(|(heading, _)| *heading);
        heading
            .into_iter()
            .chain(shown.iter().map(|(_, row)| *row))
            .map(|row| self.row(row))
            .collect()
    }

    fn row(&self, row: &TextRow) -> Line<'static> {
        let mut style = Style { fg: row.colour.filter(|_| self.colour), ..Style::new() };
        if row.id.is_none() {
            style = style.bold();
        } else if row.id == self.ui.cursor {
            style = style.reversed();
        }
        Line::styled(row.text.clone(), style)
    }

    /// What is being asked, if anything, and the keys that work.
    fn prompt(&self) -> (Option<String>, &'static str) {
        let typed = self.ui.typed.as_str();
        let input = |question: String, typed: &str| {
            let room = self.width.saturating_sub(console::measure_text_width(&question) + 2);
            Some(format!("{question} {}_", layout::shortened(typed, room)))
        };
        match &self.ui.dialog {
            Dialog::None if self.disks.rows.iter().any(DiskRow::thaws_in_sleep) => {
                (None, "Space select  t tag  m method  p password  z thaw  S start  ? help  q quit")
            }
            Dialog::None => (None, LIST_KEYS),
            Dialog::Tag(row) => (
                input(format!("Asset tag of {}:", self.name(*row)), typed),
                "Type or scan it   Enter next disk   Delete no tag   Esc back",
            ),
            Dialog::Password { row, master, .. } => {
                let kind = if *master { "Master" } else { "User" };
                let stars = "*".repeat(typed.chars().count());
                (
                    input(format!("{kind} password of {}:", self.name(*row)), &stars),
                    "Enter done (empty tries the temporary one)   Tab user or master   Esc back",
                )
            }
            Dialog::Psid(row) => (
                input(format!("PSID of {}:", self.name(*row)), &"*".repeat(typed.chars().count())),
                "Type or scan it from the label   Enter done (empty: no revert)   Esc back",
            ),
            Dialog::Method { .. } => {
                (None, "Up, Down choose   Enter this disk   a all selected   Esc back")
            }
            Dialog::Starting => {
                let silent = self.disks.selected().find(|row| row.plan.is_none());
                let waiting =
                    |row: &DiskRow| format!("Waiting for {} to answer...", self.name(row.id));
                (silent.map(waiting), "Esc back")
            }
            Dialog::Planning(_) => (Some("Claiming and planning the disks...".into()), "Esc back"),
            Dialog::Confirm(_) if !self.ui.page.end_seen => {
                (Some("There is more below. Press Enter to see it.".into()), PAGE_KEYS)
            }
            Dialog::Confirm(batch) if batch.items.is_empty() => (None, PAGE_KEYS),
            Dialog::Confirm(batch) => {
                let phrase = batch::phrase(batch.items.len());
                (
                    input(format!("To erase for good, type \"{phrase}\":"), typed),
                    "Enter start   Esc back",
                )
            }
            Dialog::Question(question) => {
                (Some(self.question(*question)), "y yes   any other key no")
            }
            Dialog::Sleeping => (Some("Suspending. The machine wakes by itself.".into()), ""),
            Dialog::Details(_) | Dialog::Help | Dialog::Log => (None, PAGE_KEYS),
        }
    }

    fn question(&self, question: Question) -> String {
        match question {
            Question::Stop(row) => {
                format!("Stop the erase of {}? It will not pass.", self.name(row))
            }
            Question::Suspend => {
                "Suspend the whole machine for 10 s? Some displays stay dark after it.".into()
            }
            Question::Quit => "Stop the running erases and quit? They will not pass.".into(),
        }
    }

    fn name(&self, id: RowId) -> String {
        layout::shortened(
            &self.disks.row(id).map(DiskRow::name).unwrap_or_default(),
            self.width / 3,
        )
    }
}

fn bar(text: &str) -> Line<'static> {
    Line::from(format!(" {}", printable(text))).reversed()
}

/// Which lines of a page are shown, unless all are.
fn position(top: usize, height: usize, total: usize) -> String {
    match total > height {
        true => format!("  (lines {} to {} of {total})", top + 1, top + height),
        false => String::new(),
    }
}
