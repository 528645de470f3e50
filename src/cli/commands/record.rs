use std::path::PathBuf;

use crate::base::Result;
use crate::base::text::folded;
use crate::cli::exit::Exit;
use crate::cli::flags::{Global, signer, upload};
use crate::cli::terminal::output;
use crate::job::{self, Destination, ReportStore};
use crate::report::{History, Statement};

/// Sign a person's statement on a drive that nullproof did not erase
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(clap::Subcommand)]
enum What {
    Destroyed(Destroyed),
}

/// State that a drive was physically destroyed
#[derive(clap::Args)]
#[command(after_help = "\
nullproof observes nothing here. Every output shows this as your statement.

Example:
  nullproof record destroyed --serial S3Z9NB0K123456 --how 'Shredded to 6 mm' --operator NAME")]
struct Destroyed {
    /// The serial on the drive's label
    #[arg(long)]
    serial: String,
    /// Its World Wide Name, as its report gives it, if another drive has the same serial
    #[arg(long)]
    wwn: Option<String>,
    /// How it was destroyed
    #[arg(long, value_name = "TEXT")]
    how: String,
    /// Also write the statement and its signature into this folder
    #[arg(long, value_name = "DIR")]
    report_dir: Option<PathBuf>,
    #[command(flatten)]
    upload: upload::Args,
    #[command(flatten)]
    signer: signer::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let What::Destroyed(Destroyed { serial, wwn, how, report_dir, upload, signer }) = self.what;
        let destination = report_dir.map(Destination::folder).unwrap_or_default();
        let reports =
            ReportStore { destination, uploads: upload.server()?, ..signer.reports(global)? };
        let people = reports.certificate.clone();
        let statement = Statement::destroyed(job::new_id()?, &serial, wwn, &how, people)?;
        let audit = History::of_state(reports.state.path()).audit_chain(false).unwrap_or_default();
        let is_known = audit.entries.iter().any(|it| folded(&it.run.serial) == folded(&serial));
        let said = format!("{}: {}", statement.serial, statement.sentence());
        let path = reports.file_statement(statement)?;
        output::line(said);
        output::line(format!("The signed statement is {}.", path.display()));
        if !is_known {
            output::note(
                "No earlier entry of the history has that serial. Compare it with the label.",
            );
        }
        Ok(Exit::Passed)
    }
}
