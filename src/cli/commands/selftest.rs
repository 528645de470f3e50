use std::path::{Path, PathBuf};

use console::Style;

use crate::base::{self, Error, Result, durable};
use crate::cli::exit::Exit;
use crate::cli::flags::{Global, signer, stationery};
use crate::cli::output_file::{check_replaceable, unwritable};
use crate::cli::scratch::NEEDS_ROOM;
use crate::cli::selftest;
use crate::cli::terminal::output;
use crate::job;
use crate::report::render::Rendering;
use crate::report::selftest::{Case, Selftest};
use crate::report::{Document, Signed};

/// Run this build against known answers on scratch images, and sign the results
#[derive(clap::Args)]
#[command(after_help = "\
It needs no root, and touches no disk. It exits 0 if every case holds, and 1 if one does not.

Examples:
  nullproof selftest
  nullproof selftest --report validation.pdf --operator \"Lab technician\"")]
pub struct Args {
    /// Write the signed record here and in FILE.sig; a name that ends in .pdf gets a PDF that carries both
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Print the record as one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    stationery: stationery::Args,
    #[command(flatten)]
    signer: signer::Args,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let (stationery, store) = (self.stationery.read()?, self.signer.reports(global)?);
        self.report.as_deref().map(check_place).transpose()?;
        let key = self.report.as_ref().map(|_| store.signing.key(&store.state)).transpose()?;

        let (id, started) = (job::new_id()?, base::now());
        let cases =
            selftest::run(if self.json { |_: &Case| () } else { print }).map_err(|error| {
                Error::refused(format!("cannot make a scratch folder: {error}"), NEEDS_ROOM)
            })?;
        let record = Selftest::new(id, started, store.certificate.clone(), cases);
        if self.json {
            output::json(&record);
        } else {
            print_ending(&record);
        }
        let exit = record.verdict().into();
        let Some((path, key)) = self.report.as_deref().zip(key) else { return Ok(exit) };
        let written = record.sign(key).and_then(|signed| match Rendering::of_path(path) {
            Some(rendering) => rendering.write_selftest(&signed, &stationery, path),
            None => signed.file.write(path),
        });
        match written {
            Ok(()) => output::note(format!("Wrote {}.", path.display())),
            Err(error) => return Ok(output::error(None, &unwritable(path, &error)).max(exit)),
        }
        Ok(exit)
    }
}

fn print(case: &Case) {
    if case.holds {
        return output::headline(&Style::new().green(), "holds  ", &case.name);
    }
    output::headline(&Style::new().red().bold(), "FAILS  ", &case.name);
    output::line(format!("       expected: {}", case.expected));
    output::line(format!("       observed: {}", case.observed));
}

fn print_ending(record: &Selftest) {
    output::line("");
    output::line("What this does not show:");
    record.limits.iter().for_each(|limit| output::line(format!("  {limit}")));
    let style = if record.holds { Style::new().green() } else { Style::new().red() };
    output::headline(&style.bold(), &format!("{}.", record.headline()), "");
}

/// Refuses to replace anything but an earlier selftest, such as a report or a disk.
fn check_place(path: &Path) -> Result<()> {
    if Rendering::of_path(path).is_some() {
        Rendering::check_available()?;
    }
    let is_selftest = |bytes: Vec<u8>| {
        Document::of(&bytes) == Document::Selftest || Rendering::is_selftest(&bytes)
    };
    let is_earlier = || Ok(durable::read_limited(path, Signed::MAX_BYTES).is_ok_and(is_selftest));
    check_replaceable(path, "selftest", is_earlier)
        .and_then(|()| tempfile::tempfile_in(durable::folder_of(path)).map(drop))
        .map_err(|error| unwritable(path, &error))
}
