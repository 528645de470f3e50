use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::flags::Global;
use crate::cli::terminal::output;
use crate::job;
use crate::report::{Dialect, Entry, Filter, Occurrence, Summary, write_csv};
use crate::sanitize::Method;
use crate::verify::Mode;

const PROBLEMS_SHOWN: usize = 10;

/// List the runs, refusals and unfinished erases, and notice if that record was changed
#[derive(clap::Args)]
#[command(after_help = "\
Exits 1 if an entry was edited or removed.

Examples:
  nullproof history
  nullproof history --serial S3Z9NB0K123456
  nullproof history --verdict failed --since 2030-01-01
  nullproof history --customer \"Example Ltd\" --excel > runs.csv")]
pub struct Args {
    /// Print each entry as one line of JSON
    #[arg(long)]
    json: bool,
    /// Print a table as CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print CSV in the form that Excel opens correctly
    #[arg(long, conflicts_with = "json")]
    excel: bool,
    #[command(flatten)]
    filter: Filter,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        if self.filter.ends_before_it_starts() {
            return Err(Error::usage("--since is later than --until", "swap the two"));
        }
        let state = global.state()?;
        let mut audit = job::history(&state)?;
        let unfinished = job::unfinished(&state, &audit.entries)?;
        let ending = match audit.entries.last() {
            Some(last) => format!("The chain is whole. Entry {} is {}.", last.number, last.hash),
            None if unfinished.is_empty() => "There are no runs yet.".into(),
            None => "No run has ended yet.".into(),
        };
        audit.entries.extend(unfinished.iter().map(Summary::of_unfinished).map(Entry::unchained));
        let all = audit.entries.len();
        audit.entries.retain(|entry| self.filter.admits(entry));
        if self.json {
            audit.entries.iter().for_each(output::json);
        } else if self.csv || self.excel {
            let dialect = if self.excel { Dialect::Excel } else { Dialect::Plain };
            write_csv(&audit.entries, dialect, std::io::stdout().lock()).map_err(|error| {
                Error::inconclusive(format!("the table was cut short: {error}"), "export it again")
            })?;
        } else if !audit.entries.is_empty() {
            print_table(&audit.entries);
        }
        if audit.entries.len() < all {
            output::note(format!("Runs that match: {} of {all}.", audit.entries.len()));
        }
        if !audit.problems.is_empty() {
            let shown = &audit.problems[..audit.problems.len().min(PROBLEMS_SHOWN)];
            let more = if shown.len() < audit.problems.len() { "; and more" } else { "" };
            return Err(Error::failed(
                format!("the history was changed: {}{more}", shown.join("; ")),
                "rely on the signed reports, and on a copy of the history kept elsewhere",
            ));
        }
        output::note(ending);
        Ok(Exit::Passed)
    }
}

fn print_table(entries: &[Entry]) {
    let row = |entry: &Entry| {
        let run = &entry.run;
        let technique = match (entry.technique(), run.method) {
            (None, None) => "verify".into(),
            (None, Some(_)) => "unknown".into(),
            (Some(technique), Some(method @ (Method::LuksKeys | Method::DiskKey))) => {
                format!("{technique} ({method})")
            }
            (Some(technique), _) => technique.to_string(),
        };
        let read = match entry.details().and_then(|details| details.mode.zip(details.coverage)) {
            None => "unknown".into(),
            Some((Mode::Sampled, coverage)) => format!("sampled {coverage}%"),
            Some((_, coverage)) if coverage < 100.0 => format!("{coverage}%"),
            Some(_) => "full".into(),
        };
        let event = |word| [word, "-", "-", "-"].map(String::from);
        let [verdict, technique, read, report] = match run.event {
            Some(Occurrence::Release) => event("released"),
            Some(Occurrence::Refused) => event("refused"),
            Some(Occurrence::Unfinished) => event("unfinished"),
            Some(Occurrence::StatedDestroyed) => event("stated destroyed"),
            None => [run.verdict.to_string(), technique, read, run.id.clone()],
        };
        vec![
            if entry.number == 0 { "-".into() } else { entry.number.to_string() },
            run.finished.clone(),
            verdict,
            technique,
            read,
            run.serial.clone(),
            run.asset_tag.clone().unwrap_or("-".into()),
            report,
            run.location.clone(),
        ]
    };
    let heading =
        ["#", "FINISHED", "VERDICT", "TECHNIQUE", "READ-BACK", "SERIAL", "ASSET", "REPORT", "DISK"];
    let mut rows = vec![heading.map(String::from).to_vec()];
    rows.extend(entries.iter().map(row));
    output::table(&rows);
}
