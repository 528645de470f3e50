use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::flags::Global;
use crate::cli::terminal::output;
use crate::job;
use crate::report::{Entry, write_csv};

const PROBLEMS_SHOWN: usize = 10;

/// List all runs, and notice if that record was changed
#[derive(clap::Args)]
#[command(after_help = "\
Exits 1 if an entry was edited or removed.

Examples:
  nullproof history
  nullproof history --csv > runs.csv")]
pub struct Args {
    /// Print each entry as one line of JSON
    #[arg(long)]
    json: bool,
    /// Print a table for a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let audit = job::history(&global.state()?)?;
        if self.json {
            audit.entries.iter().for_each(output::json);
        } else if self.csv {
            write_csv(&audit.entries, std::io::stdout().lock()).map_err(|error| {
                Error::inconclusive(format!("the table was cut short: {error}"), "export it again")
            })?;
        } else if !audit.entries.is_empty() {
            print_table(&audit.entries);
        }
        if !audit.problems.is_empty() {
            let shown = &audit.problems[..audit.problems.len().min(PROBLEMS_SHOWN)];
            let more = if shown.len() < audit.problems.len() { "; and more" } else { "" };
            return Err(Error::failed(
                format!("the history was changed: {}{more}", shown.join("; ")),
                "rely on the signed reports, and on a copy of the history kept elsewhere",
            ));
        }
        output::note(match audit.entries.last() {
            Some(last) => format!("The chain is whole. Entry {} is {}.", last.number, last.hash),
            None => "There are no runs yet.".into(),
        });
        Ok(Exit::Passed)
    }
}

fn print_table(entries: &[Entry]) {
    let row = |Entry { number, run, .. }: &Entry| {
        vec![
            number.to_string(),
            run.finished.clone(),
            run.verdict.to_string(),
            run.method.map_or("verify".into(), |method| method.to_string()),
            run.serial.clone(),
            run.asset_tag.clone().unwrap_or("-".into()),
            run.id.clone(),
            run.location.clone(),
        ]
    };
    let heading = ["#", "FINISHED", "VERDICT", "METHOD", "SERIAL", "ASSET", "REPORT", "DISK"];
    let mut rows = vec![heading.map(String::from).to_vec()];
    rows.extend(entries.iter().map(row));
    output::table(&rows);
}
