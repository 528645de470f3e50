use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use console::Style;
use jiff::Timestamp;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::terminal::output;
use crate::cli::terminal::progress::Progress;
use crate::cli::terminal::summary;
use crate::job::check::{Checked, Finding, Standing};
use crate::report::{Effort, Signers, Verdict, parse_time};
use crate::sanitize;
use crate::store::{Access, Format};

/// Check a report's signature, signer and figures, and optionally its disk
#[derive(clap::Args)]
#[command(after_help = "\
Exit codes:
  0  intact, from a trusted signer, and the run passed
  1  altered, unsigned or untrue; or a trusted report of a failed run
  4  intact but from an unknown signer; or a trusted report of an inconclusive run

Examples:
  nullproof check report.json --signers allowed_signers
  nullproof check report.json --signers allowed_signers --against /dev/sdX")]
pub struct Args {
    /// A report, with its signature beside it in REPORT.sig
    report: PathBuf,
    /// The keys to trust, as an allowed_signers file of ssh-keygen
    #[arg(long, value_name = "FILE")]
    signers: Option<PathBuf>,
    /// Judge the keys' validity at this time, YYYYMMDD[HHMM[SS]][Z] [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "signers")]
    verify_time: Option<Timestamp>,
    /// Recompute the digests even where that takes long
    #[arg(long)]
    recompute: bool,
    /// Confirm that this is the report's disk, and read the same sectors again
    #[arg(long, value_name = "TARGET")]
    against: Option<OsString>,
    /// The format of that image [default: the report's]
    #[arg(long, requires = "against")]
    format: Option<Format>,
    /// Print the result as one line of JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let signers = self.signers.as_deref().map(Signers::read).transpose()?;
        let effort = if self.recompute { Effort::Unlimited } else { Effort::Quick };
        let time = self.verify_time.unwrap_or_else(Timestamp::now);
        let mut checked = Checked::of(&self.report, signers.as_ref(), time, effort);
        if let Some(target) = self.against.as_deref().filter(|_| checked.checks != Standing::Bad) {
            self.compare(&mut checked, target)?;
        }
        if self.json {
            output::json(&checked);
        } else {
            print(&checked);
        }
        Ok(match (checked.checks, checked.verdict) {
            (Standing::Unknown, _) => Exit::Inconclusive,
            (_, Some(verdict)) => verdict.into(),
            (_, None) => Exit::Failed,
        })
    }

    fn compare(&self, checked: &mut Checked, target: &OsStr) -> Result<()> {
        let format = self.format.or(checked.report.as_ref().and_then(|report| report.disk.format));
        let sanitizer = sanitize::open(target, format, Access::Read)?.sanitizer;
        // Stopping in good order puts a lifted HPA back.
        let mut signals = Signals::new([SIGINT, SIGTERM]).map_err(|error| {
            Error::refused(format!("cannot catch Ctrl-C: {error}"), "allow more open files")
        })?;
        let (listening, progress) = (signals.handle(), Progress::new(&target.to_string_lossy()));
        std::thread::scope(|scope| {
            scope.spawn(|| signals.forever().for_each(|_| progress.cancel_when_safe()));
            let compared = checked.compare_with(&*sanitizer, &progress);
            listening.close();
            progress.finish();
            compared
        })
    }
}

fn print(checked: &Checked) {
    let (good, doubtful, bad) = (Style::new().green(), Style::new().yellow(), Style::new().red());
    for Finding { step, outcome, detail } in &checked.steps {
        let (style, word) = match outcome {
            Standing::Skipped => (&doubtful, "skipped"),
            Standing::Ok => (&good, "ok"),
            Standing::Unknown => (&doubtful, "unknown"),
            Standing::Bad => (&bad, "bad"),
        };
        output::headline(style, &format!("{word:<8}"), &format!("{step:<12} {detail}"));
    }
    let Some((report, verdict)) = checked.report.as_ref().zip(checked.verdict) else {
        return output::headline(&bad.bold(), "The report does not check", "; do not rely on it.");
    };
    checked
        .report_blake3
        .iter()
        .for_each(|digest| output::line(format!("Its BLAKE3 is {digest}.")));
    let run = if report.erase.is_some() { "erase" } else { "read-back" };
    let disk = summary::identity(&report.disk);
    output::line(format!("It records the {run} of {disk}, at {}.", report.finished));
    report.reasons.iter().for_each(|reason| output::line(format!("  {reason}")));
    let (style, standing) = match (checked.checks, verdict) {
        (Standing::Unknown, _) => (doubtful, "The report is intact but not confirmed"),
        (_, Verdict::Passed) => (good, "The report checks"),
        (_, Verdict::Failed) => (bad, "The report checks"),
        (_, Verdict::Inconclusive) => (doubtful, "The report checks"),
    };
    output::headline(&style.bold(), &format!("{standing}. Its verdict is: {verdict}."), "");
}
