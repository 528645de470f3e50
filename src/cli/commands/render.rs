use std::collections::HashMap;
use std::path::PathBuf;

use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::terminal::output;
use crate::report::render::{Rendering, Sheet};
use crate::report::{Listing, Signed, Source, Verdict};

/// Make a certificate, as PDF or HTML, from one signed report or from a batch of them
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  nullproof render report.json --output certificate.pdf
  nullproof render report.json --output certificate.html
  nullproof render reports/*.json --output batch.pdf")]
pub struct Args {
    /// A report with its signature beside it in REPORT.sig, a PDF certificate, or a folder of them
    #[arg(required = true, value_name = "REPORT")]
    reports: Vec<PathBuf>,
    /// Where to write; the name ends in .pdf or .html
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let name = self.output.display();
        let rendering = Rendering::of_path(&self.output).ok_or_else(|| {
            Error::usage(format!("{name} names no format"), "end the name in .pdf or .html")
        })?;
        let reports = self.read()?;
        let (sheet, outcome) = match &reports[..] {
            [one] => (Sheet::of(one)?, format!("The report's verdict is: {}.", one.report.verdict)),
            batch => {
                let passed = batch.iter().filter(|it| it.report.verdict == Verdict::Passed).count();
                (
                    Sheet::of_batch(batch)?,
                    format!("Of its {} reports, {passed} passed.", batch.len()),
                )
            }
        };
        rendering.write(&sheet, &self.output).map_err(|error| {
            Error::refused(format!("cannot write {name}: {error}"), "choose another path")
        })?;
        output::note(format!("Wrote {name}. {outcome}"));
        Ok(Exit::Passed)
    }

    /// Each run once, however often it is named, as a report or inside a certificate.
    fn read(&self) -> Result<Vec<Signed>> {
        let (mut reports, mut index_of) = (Vec::<Signed>::new(), HashMap::new());
        let mut listing = Listing::of(&self.reports)?;
        // An earlier certificate of this name, in a folder that was named, is being replaced.
        listing.forget(&self.output, &self.reports);
        for signed in listing.files.iter().flat_map(|path| Source::read(path).reports) {
            let signed = signed?;
            let index = *index_of.entry(signed.digest()).or_insert(reports.len());
            match reports.get_mut(index) {
                None => reports.push(signed),
                Some(first) if first.token.is_none() && signed.token.is_some() => *first = signed,
                Some(_) => {}
            }
        }
        let passed_over = listing.passed_over(&index_of.into_keys().collect());
        if !passed_over.runs.is_empty() {
            return Err(Error::failed(
                format!("the certificate would leave runs out: {}", passed_over.runs.join("; ")),
                "name their reports too, or name only the files that you mean, as in DIR/*.json",
            ));
        }
        passed_over.remark().into_iter().for_each(output::note);
        Ok(reports)
    }
}
