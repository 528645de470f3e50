use std::collections::HashMap;
use std::path::PathBuf;

use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::cli::flags::stationery;
use crate::cli::output_file::unwritable;
use crate::cli::terminal::output;
use crate::report::render::{Rendering, Sheet};
use crate::report::{Listing, Note, Signed, Source, Verdict, several};

/// Make a certificate, as PDF or HTML, from one signed report, a batch of them, or a selftest
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  nullproof render report.json --output certificate.pdf
  nullproof render report.json --output certificate.html
  nullproof render reports --output batch.pdf --logo logo.png --paper letter")]
pub struct Args {
    /// A report with its signature beside it in REPORT.sig, a PDF certificate, or a folder of them
    #[arg(required = true, value_name = "REPORT")]
    reports: Vec<PathBuf>,
    /// Where to write; the name ends in .pdf or .html
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    stationery: stationery::Args,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let name = self.output.display();
        let rendering = Rendering::of_path(&self.output).ok_or_else(|| {
            Error::usage(format!("{name} names no format"), "end the name in .pdf or .html")
        })?;
        let stationery = self.stationery.read()?;
        let selftest = match &self.reports[..] {
            [only] => Source::read(only).selftest,
            _ => None,
        };
        let (sheet, outcome) = match selftest {
            Some(it) => (Sheet::of_selftest(&it)?, format!("{}.", it.selftest.headline())),
            None => self.certificate()?,
        };
        let written = rendering.write(&sheet, &stationery, &self.output);
        written.map_err(|error| unwritable(&self.output, &error))?;
        output::note(format!("Wrote {name}. {outcome}"));
        Ok(Exit::Passed)
    }

    /// With it comes a sentence on its verdicts.
    fn certificate(&self) -> Result<(Sheet, String)> {
        let (name, (reports, notes)) = (self.output.display(), self.read()?);
        let (sheet, outcome) = match (&reports[..], &notes[..]) {
            ([], _) => {
                let remedy = "`nullproof account` also shows refusals and statements";
                return Err(Error::failed("there is no report to show", remedy));
            }
            ([one], []) => {
                (Sheet::of(one)?, format!("The report's verdict is: {}.", one.report.verdict))
            }
            (batch, _) => {
                let passed = batch.iter().filter(|it| it.report.verdict == Verdict::Passed).count();
                (
                    Sheet::of_batch(batch, &notes)?,
                    match batch.len() {
                        1 => format!("Of its 1 report, {passed} passed."),
                        all => format!("Of its {all} reports, {passed} passed."),
                    },
                )
            }
        };
        for note in &notes {
            output::warning(format!("the cover lists a disk that has no report: {}", note.label()));
        }
        let noted: Vec<_> = notes.iter().map(|note| note.run.customer()).collect();
        let customers = reports.iter().map(|it| &it.report.certificate.customer).chain(&noted);
        if let Some(names) = several(customers) {
            output::warning(format!(
                "{name} shows the disks of several customers: {names}; `nullproof account \
                 --customer NAME` gives each a PDF of their own"
            ));
        }
        Ok((sheet, outcome))
    }

    /// Each run once, however often it is named, as a report or inside a certificate. With them
    /// come the notes of the disks that are still without a report.
    fn read(&self) -> Result<(Vec<Signed>, Vec<Note>)> {
        let (mut reports, mut index_of) = (Vec::<Signed>::new(), HashMap::new());
        let mut listing = Listing::of(&self.reports)?;
        // An earlier certificate of this name, in a folder that was named, is being replaced.
        listing.forget(&self.output, &self.reports);
        let mut notes: Vec<_> =
            listing.notes.iter().map(|it| Note::read(it)).collect::<Result<_>>()?;
        let reports_in = |path: &PathBuf| {
            let source = Source::read(path);
            if source.account.is_some()
                || source.selftest.is_some()
                || !source.statements.is_empty()
            {
                output::note(format!("Passed over {path:?}: a certificate shows only reports."));
                return Vec::new();
            }
            notes.extend(source.notes);
            source.reports
        };
        for signed in listing.files.iter().flat_map(reports_in) {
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
        let all: Vec<_> = reports.iter().map(|signed| &signed.report).collect();
        if all.len() > 1 {
            for note in Note::still_open(listing.notes_beside(), &all) {
                output::warning(format!(
                    "beside these reports is the note of a disk that has none: {}; name the folder \
                     to list it on the cover",
                    note.label()
                ));
            }
        }
        let notes = Note::still_open(notes, &all);
        Ok((reports, notes))
    }
}
