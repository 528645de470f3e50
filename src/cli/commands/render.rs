use std::io;
use std::path::PathBuf;

use crate::base::{Error, Result, durable};
use crate::cli::exit::Exit;
use crate::cli::terminal::output;
use crate::report::Signed;
use crate::report::render::{self, Sheet};

/// Make a certificate, as PDF or HTML, from a signed report
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  nullproof render report.json --output certificate.pdf
  nullproof render report.json --output certificate.html")]
pub struct Args {
    /// A report, with its signature beside it in REPORT.sig
    report: PathBuf,
    /// Where to write; the name ends in .pdf or .html
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let (name, extension) = (self.output.display(), self.output.extension());
        let draw: fn(&Sheet) -> io::Result<Vec<u8>> =
            match extension.unwrap_or_default().to_ascii_lowercase().to_str() {
                Some("pdf") => render::pdf,
                Some("html" | "htm") => |sheet| Ok(render::html(sheet).into_bytes()),
                _ => {
                    let cause = format!("{name} names no format");
                    return Err(Error::usage(cause, "end the name in .pdf or .html"));
                }
            };
        let signed = Signed::read(&self.report)?;
        draw(&Sheet::of(&signed)?)
            .and_then(|page| durable::replace(&self.output, &page, durable::SHARED))
            .map_err(|error| {
                Error::refused(format!("cannot write {name}: {error}"), "choose another path")
            })?;
        output::note(format!("Wrote {name}. The report's verdict is: {}.", signed.report.verdict));
        Ok(Exit::Passed)
    }
}
