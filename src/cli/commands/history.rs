use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::flags::Global;
use crate::cli::terminal::output;
use crate::job;
use crate::report::{Dialect, Entry, Filter, Occurrence, write_csv};
use crate::sanitize::Method;
use crate::verify::Mode;

const PROBLEMS_SHOWN: usize = 10;

/// List the runs, and notice if that record was changed
#[derive(clap::Args)]
#[command(after_help = "\
Exits 1 if an entry was edited or removed.

Examples:
  nullproof history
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
        let mut audit = job::history(&global.state()?)?;
        let (all, last) = (audit.entries.len(), audit.entries.last());
        let ending = match last {
            Some(last) => format!("The chain is whole. Entry {} is {}.", last.number, last.hash),
            None => "There are no runs yet.".into(),
        };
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
        let read = entry.details().map_or("unknown".into(), |details| match details.mode {
            Mode::Sampled => format!("sampled {}%", details.coverage),
            _ if details.coverage < 100.0 => format!("{}%", details.coverage),
            _ => "full".into(),
        });
        let [verdict, technique, read, report] = match run.event {
            Some(Occurrence::Release) => ["released", "-", "-", "-"].map(String::from),
            None => [run.verdict.to_string(), technique, read, run.id.clone()],
        };
        vec![
            entry.number.to_string(),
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
