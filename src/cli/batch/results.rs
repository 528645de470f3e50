//! Tells each disk's fate, once: in words, as JSON or as events.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::OsString;

use console::Term;
use serde::Serialize;

use super::overview;
use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::terminal::{layout, output, summary};
use crate::finding::UnseenStorage;
use crate::job::batch::{Batch, Entry};
use crate::job::{JobResult, Proposal};
use crate::report::{Report, Verdict};

#[derive(Clone, Copy, clap::Args)]
pub struct OutputArgs {
    /// Print each report (or plan) as one line of JSON
    #[arg(long)]
    json: bool,
    /// Print a line of JSON for each step of each disk, and last for its report or refusal
    #[arg(long, conflicts_with = "json")]
    pub events: bool,
}

/// What `--events` tells besides a job's own steps and progress.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
enum News<'a> {
    Plan { plan: &'a Proposal },
    Warning { warning: &'a str },
    Report { verdict: Verdict, path: Option<String>, report: &'a Report },
    Refused(&'a Error),
    Unseen(&'a UnseenStorage),
}

/// Prints one line of `--events`. The `target` is `None` for what concerns no known disk.
pub fn print_event(target: Option<&str>, event: &impl Serialize) {
    #[derive(Serialize)]
    struct Line<'a, T> {
        target: Option<&'a str>,
        #[serde(flatten)]
        event: T,
    }
    output::json(&Line { target, event });
}

struct Fate {
    name: String,
    /// Targets that are files of this disk, and share its fate.
    data_files: Vec<String>,
    result: Option<JobResult>,
}

pub struct BatchResults {
    pub form: OutputArgs,
    /// People are told of it last, where it cannot scroll away.
    unseen: Vec<UnseenStorage>,
    fates: Vec<Fate>,
    /// Which of them have no result yet, by name.
    open: BTreeMap<String, VecDeque<usize>>,
}

impl BatchResults {
    pub fn new(form: OutputArgs, targets: &[OsString]) -> Self {
        let mut results =
            Self { form, unseen: Vec::new(), fates: Vec::new(), open: BTreeMap::new() };
        results.expect(targets.iter().map(|target| target.to_string_lossy().into_owned()));
        results
    }

    /// These are the disks, as far as is known.
    pub fn expect(&mut self, names: impl Iterator<Item = String>) {
        let fate = |name| Fate { name, data_files: Vec::new(), result: None };
        self.fates = names.map(fate).collect();
        self.open.clear();
        for (index, fate) in self.fates.iter().enumerate() {
            self.open.entry(fate.name.clone()).or_default().push_back(index);
        }
    }

    pub fn expect_entries(&mut self, entries: &[Entry]) {
        self.expect(entries.iter().map(Entry::name));
        for (fate, entry) in self.fates.iter_mut().zip(entries) {
            fate.data_files = entry.data_files.iter().map(|it| it.display().to_string()).collect();
        }
    }

    pub fn note_unseen(&mut self, unseen: Vec<UnseenStorage>) {
        let events = unseen.iter().filter(|_| self.form.events);
        events.for_each(|storage| print_event(None, &News::Unseen(storage)));
        self.unseen = unseen;
    }

    /// Shows what an erase would do. Only in a dry run is that a result, for stdout.
    pub fn show_plans(&self, batch: &Batch, dry_run: bool) {
        let shared_tags = overview::shared_tags(batch);
        for (item, plan) in batch.plans() {
            if self.form.json && dry_run {
                output::json(plan);
            }
            for warning in plan.warnings.iter().chain(item.tag().and_then(|it| shared_tags.get(it)))
            {
                self.publish(&item.name, &News::Warning { warning });
            }
            self.publish(&item.name, &News::Plan { plan });
        }
        match dry_run {
            true if !self.is_for_people() => {}
            true => plan_lines(batch, true, &Term::stdout()).into_iter().for_each(output::line),
            false => plan_lines(batch, false, &Term::stderr()).into_iter().for_each(output::note),
        }
        overview::warnings(batch).into_iter().for_each(output::warning);
    }

    /// Tells of the disks that have dropped out of `batch` since the last call.
    pub fn take_refusals(&mut self, batch: &mut Batch) {
        batch.refused.drain(..).for_each(|(name, error)| self.end(&name, Err(error)));
    }

    pub fn end(&mut self, name: &str, result: JobResult) {
        match &result {
            Ok(stored) if self.form.json => output::json(&stored.report),
            Ok(_) if self.form.events => {}
            Ok(stored) => summary::print_verdict(name, stored),
            Err(error) if error.passes_over() => {
                output::note(format!("passed over: {name}: {}.", error.cause()));
            }
            Err(error) => _ = output::error((self.fates.len() > 1).then_some(name), error),
        }
        if let Some(index) = self.open.get_mut(name).and_then(VecDeque::pop_front) {
            self.settle(index, result);
        }
    }

    /// Ends a run of several disks with a table.
    pub fn print_table(&self) {
        if self.fates.len() > 1 && self.is_for_people() {
            let ended = self.fates.iter().filter_map(|it| Some((&*it.name, it.result.as_ref()?)));
            output::line("");
            summary::results(ended, layout::columns(&Term::stdout())).iter().for_each(output::line);
        }
    }

    /// Gives the worst ending. An error in `whole` is the fate of every disk that has none yet.
    pub fn close(mut self, whole: Result<()>) -> Exit {
        self.unseen.iter().map(summary::unseen).for_each(output::warning);
        let Err(error) = whole else {
            return Exit::worst(self.fates.iter().filter_map(|it| it.result.as_ref()));
        };
        let exit = output::error(None, &error);
        if self.fates.is_empty() && self.form.events {
            print_event(None, &News::Refused(&error));
        }
        for index in 0..self.fates.len() {
            if self.fates[index].result.is_none() {
                self.settle(index, Err(error.clone()));
            }
        }
        exit
    }

    fn settle(&mut self, index: usize, result: JobResult) {
        let news = match &result {
            Ok(stored) => News::Report {
                verdict: stored.report.verdict,
                path: stored.path.as_ref().map(|path| path.display().to_string()),
                report: &stored.report,
            },
            Err(error) => News::Refused(error),
        };
        let Fate { name, data_files, .. } = &self.fates[index];
        data_files.iter().chain([name]).for_each(|name| self.publish(name, &news));
        self.fates[index].result = Some(result);
    }

    fn publish(&self, name: &str, news: &News) {
        if self.form.events {
            print_event(Some(name), news);
        }
    }

    fn is_for_people(&self) -> bool {
        !self.form.json && !self.form.events
    }
}

/// Several whole plans would scroll each other away, so only a dry run shows them `in_full`.
fn plan_lines(batch: &Batch, in_full: bool, stream: &Term) -> Vec<String> {
    let (columns, several) = (layout::columns(stream), batch.items.len() > 1);
    let mut lines = Vec::new();
    for (item, plan) in batch.plans().filter(|_| in_full || !several) {
        lines.extend(summary::plan(&item.name, item.tag(), plan, columns));
    }
    if several {
        lines.push(String::new());
        let columns = if columns == usize::MAX { layout::STANDARD_COLUMNS } else { columns };
        lines.extend(overview::table(batch, columns));
    }
    if several && !in_full {
        lines.push("With --dry-run you see each disk's steps and limits.".into());
    }
    lines
}
