//! The files that an account is written to.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::base::{Error, Result, durable};
use crate::cli::output_file::{check_replaceable, unwritable};
use crate::cli::terminal::output;
use crate::report::account::{Account, SignedAccount};
use crate::report::render::{Evidence, Rendering, Stationery};
use crate::report::{Dialect, Document, Source};

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Json,
    Csv,
    Pdf,
}

pub struct Output<'a> {
    path: &'a Path,
    form: Form,
}

impl<'a> Output<'a> {
    /// Refuses to replace anything but an earlier account, such as the manifest or a report.
    pub fn at(path: &'a Path) -> Result<Self> {
        let ending = path.extension().unwrap_or_default().to_ascii_lowercase();
        let form = match ending.to_str() {
            Some("json") => Form::Json,
            Some("csv") => Form::Csv,
            Some("pdf") => Rendering::check_available().map(|()| Form::Pdf)?,
            _ => {
                let cause = format!("{} names no format", path.display());
                return Err(Error::usage(cause, "end the name in .json, .pdf or .csv"));
            }
        };
        let output = Self { path, form };
        tempfile::tempfile_in(durable::folder_of(path))
            .and_then(|_| check_replaceable(path, "account", || output.holds_account()))
            .map_err(|error| unwritable(path, &error))?;
        Ok(output)
    }

    pub fn is_pdf(&self) -> bool {
        self.form == Form::Pdf
    }

    pub fn write(
        &self,
        signed: &SignedAccount,
        evidence: &HashMap<String, Evidence>,
        stationery: &Stationery,
        dialect: Dialect,
    ) -> Result<()> {
        let written = match self.form {
            Form::Json => signed.file.write(self.path),
            Form::Csv => (signed.account.to_csv(dialect))
                .and_then(|table| durable::replace(self.path, &table, durable::SHARED)),
            Form::Pdf => Rendering::write_account(signed, evidence, stationery, self.path),
        };
        written.map_err(|error| unwritable(self.path, &error))?;
        output::note(format!("Wrote {}.", self.path.display()));
        Ok(())
    }

    fn holds_account(&self) -> io::Result<bool> {
        let (mut bytes, most) = (Vec::new(), if self.is_pdf() { Source::MAX_BYTES } else { 100 });
        File::open(self.path)?.take(most).read_to_end(&mut bytes)?;
        let holds = |text: &[u8]| bytes.windows(text.len()).any(|window| window == text);
        Ok(match self.form {
            Form::Json => Document::of(&bytes) == Document::Account,
            Form::Csv => holds(Account::CSV_START.as_bytes()),
            Form::Pdf => Rendering::is_account(&bytes),
        })
    }
}
