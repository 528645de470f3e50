use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use console::Style;
use jiff::Timestamp;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::flags::{Formats, Global, Mapfile};
use crate::cli::terminal::output;
use crate::cli::terminal::progress::Progress;
use crate::cli::terminal::summary;
use crate::job::check::{CheckStep, Checked, Standing, Trust};
use crate::job::{self, Job, ReportStore, STOPPING_TIME};
use crate::report::timestamp::Authorities;
use crate::report::{Document, Effort, Listing, Note, Signers, parse_time};
use crate::store::Access;

/// Check the signature, signer and figures of reports, accounts, statements and selftests, and optionally a report's disk
#[derive(clap::Args)]
#[command(mut_arg("format", |format| {
    format.requires("against").help("The format of that image [default: the report's, except for a copy]")
}))]
#[command(mut_arg("mapfile", |mapfile| mapfile.requires("against")))]
#[command(after_help = "\
Exit codes:
  0  intact, from a trusted signer, and the run passed
  1  altered, unsigned, missing or untrue; or a trusted report of a failed run
  4  intact but from an unknown signer; or a trusted report of an inconclusive run
With several reports, the worst counts: 1, then 4, then 0. A folder gives at best 4
if it holds an unfinished erase, or a report that was not read, as in a sub-folder.
An account gives 0 only if it is closed.

Examples:
  nullproof check report.json --signers allowed_signers
  nullproof check certificate.pdf --signers allowed_signers
  nullproof check reports/ --signers allowed_signers --timestamp-ca service-root.pem
  nullproof check report.json --signers allowed_signers --against /dev/sdX
  nullproof check report.json --signers allowed_signers --against copy.img --as-copy")]
pub struct Args {
    /// A report with its signature beside it in REPORT.sig, a PDF certificate, or a folder of them
    #[arg(required = true, value_name = "REPORT")]
    reports: Vec<PathBuf>,
    /// The keys to trust, as an allowed_signers file of ssh-keygen
    #[arg(long, value_name = "FILE")]
    signers: Option<PathBuf>,
    /// Judge the keys' validity at this time, YYYYMMDD[HHMM[SS]][Z] [default: the timestamp's, or now]
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "signers")]
    verify_time: Option<Timestamp>,
    /// Verify the RFC 3161 timestamp against these root certificates (PEM); needs openssl
    #[arg(long, value_name = "FILE")]
    timestamp_ca: Option<PathBuf>,
    /// Recompute the digests even where that takes long
    #[arg(long)]
    recompute: bool,
    /// Confirm that this is the report's disk, and read the same sectors again
    #[arg(long, value_name = "TARGET")]
    against: Option<OsString>,
    /// That target is a copy of the report's disk: compare the contents, not the identity
    #[arg(long, requires = "against")]
    as_copy: bool,
    #[command(flatten)]
    formats: Formats,
    #[command(flatten)]
    mapfile: Mapfile,
    /// Print each result as one line of JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let trust = Trust {
            signers: self.signers.as_deref().map(Signers::read).transpose()?,
            timestamp_authorities: self
                .timestamp_ca
                .as_deref()
                .map(Authorities::read)
                .transpose()?,
            time: self.verify_time,
        };
        let effort = if self.recompute { Effort::Unlimited } else { Effort::Quick };
        let (listing, mut totals) = (Listing::of(&self.reports)?, Totals::default());
        let paths = &listing.files;
        let mut notes: Vec<_> =
            listing.notes.iter().map(|it| Note::read(it)).collect::<Result<_>>()?;
        for path in paths {
            let all = Checked::all_in(path, &trust, effort);
            let (count, several) = (all.len(), paths.len() > 1 || all.len() > 1);
            if several && self.against.is_some() {
                let cause = "--against compares one report with its disk, and there are several";
                return Err(Error::usage(cause, "name that disk's report alone"));
            }
            for (mut checked, number) in all.into_iter().zip(1..) {
                if self.against.is_some() && checked.document != Document::Report {
                    let cause =
                        format!("--against needs a report, not a signed {}", checked.document);
                    return Err(Error::usage(cause, "name that disk's report"));
                }
                notes.retain(|note| !checked.report.iter().any(|it| note.is_settled_by(it)));
                let target = self.against.as_deref().filter(|_| checked.checks != Standing::Bad);
                if let Some(target) = target {
                    self.compare(&mut checked, target, global)?;
                }
                totals.add(&checked);
                if self.json {
                    output::json(&checked);
                } else if several {
                    let which = if count > 1 {
                        format!(", No. {number} of {count}")
                    } else {
                        String::new()
                    };
                    output::line(format!("{}{which}:", checked.file));
                    print(&checked);
                    output::line("");
                } else if self.as_copy && target.is_some() {
                    print_copy(&checked);
                } else {
                    print(&checked);
                }
            }
        }
        if totals.copies > 1 && !self.json {
            totals.print();
        }
        let passed_over = listing.passed_over(&totals.by_digest.keys().cloned().collect());
        passed_over.remark().into_iter().for_each(output::note);
        for left_out in &passed_over.runs {
            output::warning(format!("{left_out}; name the reports too, or move it away"));
        }
        let notes = Note::still_open(notes, &[]);
        for note in &notes {
            output::warning(format!("a disk has no report here: {}", note.label()));
        }
        // A refusal changed nothing, but an unfinished erase is a run whose report is lacking.
        let is_whole = passed_over.runs.is_empty() && notes.iter().all(Note::is_refusal);
        let at_best = if is_whole { Exit::Passed } else { Exit::Inconclusive };
        Ok(totals.exits().max().unwrap_or(Exit::Failed).max(at_best))
    }

    fn compare(&self, checked: &mut Checked, target: &OsStr, global: &Global) -> Result<()> {
        let recorded = checked.report.as_ref().and_then(|report| report.disk.format);
        let format = self.formats.of_only(target)?.or(recorded.filter(|_| !self.as_copy));
        let is_evidence = checked.report.as_ref().is_some_and(|report| report.was_evidence());
        let access = if is_evidence { Access::Evidence } else { Access::Read };
        let disk = self.mapfile.open(target, format, access)?;
        let (id, reports) = (job::new_id()?, ReportStore::new(global.state()?));
        let (medium, mut compared) = (disk.medium.clone(), checked.clone());
        let progress = Arc::new(Progress::new(&target.to_string_lossy()));
        let observer = progress.clone();
        let compare = if self.as_copy { Checked::compare_with_copy } else { Checked::compare_with };
        let compare = move || {
            let job = Job { id, disk: &disk, reports: &reports, observer: &*observer };
            compare(&mut compared, &job).map(|()| compared)
        };
        // Stopping in good order puts a lifted HPA back.
        let ended = until_interrupted(compare, || {
            progress.cancel_when_safe();
            medium.store().stop_waiting();
        });
        progress.finish();
        match ended? {
            Some(compared) => *checked = compared?,
            None => checked.give_up_on_disk(),
        }
        Ok(())
    }
}

/// Runs `work`, and calls `stop` at Ctrl-C or SIGTERM. `None` if it does not end soon after that.
fn until_interrupted<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
    stop: impl FnOnce(),
) -> Result<Option<T>> {
    let failed = |error| {
        Error::refused(format!("cannot catch Ctrl-C: {error}"), "allow more open files and threads")
    };
    let mut signals = Signals::new([SIGINT, SIGTERM]).map_err(failed)?;
    let (listening, (sender, result)) = (signals.handle(), mpsc::channel());
    // The kernel gives a signal to the main thread, even if that is stuck in a read.
    let worker = move || {
        let _ = sender.send(catch_unwind(AssertUnwindSafe(work)));
        listening.close();
    };
    std::thread::Builder::new().spawn(worker).map_err(failed)?;
    if signals.forever().next().is_some() {
        stop();
    }
    Ok(result
        .recv_timeout(STOPPING_TIME)
        .ok()
        .map(|ended| ended.unwrap_or_else(|panic| resume_unwind(panic))))
}

fn exit(checked: &Checked) -> Exit {
    match (checked.checks, checked.verdict) {
        (Standing::Unknown, _) => Exit::Inconclusive,
        (_, Some(verdict)) => verdict.into(),
        (Standing::Bad, None) => Exit::Failed,
        // A statement has no verdict.
        (_, None) => Exit::Passed,
    }
}

/// Counts each report once, by its worst copy.
#[derive(Default)]
struct Totals {
    by_digest: HashMap<String, Exit>,
    /// Those that could not be read, or did not match their signatures.
    unidentified: Vec<Exit>,
    copies: usize,
    /// Some are no reports.
    is_mixed: bool,
}

impl Totals {
    fn add(&mut self, checked: &Checked) {
        let exit = exit(checked);
        self.copies += 1;
        self.is_mixed |= checked.document != Document::Report;
        match checked.report_blake3.clone() {
            Some(digest) => {
                let worst = self.by_digest.entry(digest).or_insert(exit);
                *worst = exit.max(*worst);
            }
            None => self.unidentified.push(exit),
        }
    }

    fn exits(&self) -> impl Iterator<Item = Exit> {
        self.by_digest.values().chain(&self.unidentified).copied()
    }

    fn print(&self) {
        let count = |wanted| self.exits().filter(|&exit| exit == wanted).count();
        let all = self.exits().count();
        let (noun, good) = if self.is_mixed {
            ("document", "in order")
        } else {
            ("report", "confirmed and passed")
        };
        output::line(format!(
            "Of {all} {noun}{}: {} {good}, {} bad or failed, {} unconfirmed or inconclusive.",
            if all == 1 { "" } else { "s" },
            count(Exit::Passed),
            count(Exit::Failed),
            count(Exit::Inconclusive)
        ));
        if self.copies > all {
            output::line(format!("{} copies were checked; a report's worst counts.", self.copies));
        }
    }
}

/// A copy that differs says nothing against the report.
fn print_copy(checked: &Checked) {
    if checked.checks != Standing::Bad {
        return print(checked);
    }
    print_steps(checked);
    output::headline(&Style::new().red().bold(), "The copy differs from the report's disk.", "");
}

fn print_steps(checked: &Checked) {
    let (good, doubtful, bad) = (Style::new().green(), Style::new().yellow(), Style::new().red());
    for CheckStep { step, outcome, detail } in &checked.steps {
        let (style, word) = match outcome {
            Standing::Skipped => (&doubtful, "skipped"),
            Standing::Ok => (&good, "ok"),
            Standing::Unknown => (&doubtful, "unknown"),
            Standing::Bad => (&bad, "bad"),
        };
        output::headline(style, &format!("{word:<8}"), &format!("{step:<12} {detail}"));
    }
}

fn print(checked: &Checked) {
    print_steps(checked);
    if checked.document != Document::Report {
        return print_other(checked);
    }
    let Some((report, verdict)) = checked.report.as_ref().zip(checked.verdict) else {
        let style = Style::new().red().bold();
        return output::headline(&style, "The report does not check", "; do not rely on it.");
    };
    checked
        .report_blake3
        .iter()
        .for_each(|digest| output::line(format!("Its BLAKE3 is {digest}.")));
    let run = if report.erase.is_some() { "erase" } else { "read-back" };
    let disk = summary::identity(&report.disk);
    output::line(format!("It records the {run} of {disk}, at {}.", report.finished));
    output::line(report.what_happened());
    report.stated_erase().iter().for_each(|stated| output::line(format!("Erase {stated}")));
    report.reasons.iter().for_each(|reason| output::line(format!("  {reason}")));
    let (style, standing) = match checked.checks {
        Standing::Unknown => (Style::new().yellow(), "The report is intact but not confirmed"),
        _ => (summary::colour(verdict), "The report checks"),
    };
    output::headline(&style.bold(), &format!("{standing}. Its verdict is: {verdict}."), "");
}

fn print_other(checked: &Checked) {
    let standing = match checked.checks {
        Standing::Bad => "does not check; do not rely on it",
        Standing::Unknown => "is intact but not confirmed",
        _ => "checks",
    };
    let style = match exit(checked) {
        Exit::Passed => Style::new().green(),
        Exit::Failed => Style::new().red(),
        _ => Style::new().yellow(),
    };
    checked.says.iter().filter(|_| checked.checks != Standing::Bad).for_each(output::line);
    output::headline(&style.bold(), &format!("The {} {standing}.", checked.document), "");
}
