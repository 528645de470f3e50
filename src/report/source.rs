//! Finds the signed documents in a JSON file or a PDF.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::account::SignedAccount;
use super::render::attachments;
use super::selftest::SignedSelftest;
use super::signed_file::{about, regular};
use super::{Document, Note, Signed, SignedFile, SignedStatement};
use crate::base::units::MIB;
use crate::base::{Error, Result, durable};

/// What one file holds. Only a PDF has more than one thing.
#[derive(Default)]
pub struct Source {
    /// Whatever cannot be read or is altered is an error among these.
    pub reports: Vec<Result<Signed>>,
    pub statements: Vec<SignedStatement>,
    /// In a PDF, the reports and statements are then its evidence.
    pub account: Option<SignedAccount>,
    pub selftest: Option<SignedSelftest>,
    pub notes: Vec<Note>,
    pub logo: Option<Vec<u8>>,
    /// The whole file, if it is a PDF.
    pub pdf: Option<Vec<u8>>,
}

impl Source {
    /// Several times a batch certificate of the most reports that one may hold.
    pub const MAX_BYTES: u64 = 256 * MIB;

    pub fn read(path: &Path) -> Self {
        let mut source = Self::default();
        let read = if is_pdf(path) { source.add_pdf(path) } else { source.add_file(path) };
        source.reports.extend(read.err().map(Err));
        source
    }

    fn add_file(&mut self, path: &Path) -> Result<()> {
        let file = SignedFile::read(path)?;
        if file.document() == Document::Report {
            self.reports.push(Signed::found_at(path, file));
            return Ok(());
        }
        self.add(file, None).map_err(|error| about(path, &error))
    }

    fn add_pdf(&mut self, path: &Path) -> Result<()> {
        let read = durable::read_limited(path, Self::MAX_BYTES)
            .and_then(|pdf| Ok((attachments::extract(&pdf)?, pdf)));
        let (attached, pdf) = read.map_err(|error| {
            let remedy = "name the report's JSON file, or the PDF as nullproof wrote it";
            Error::failed(format!("cannot use {path:?}: {error}"), remedy)
        })?;
        for mut files in attached.signed {
            let (document, token) = (Document::of(&files.document), files.token.take());
            if let Err(error) = files.verified().and_then(|file| self.add(file, token)) {
                let cause = format!("the {document} in {path:?} {}", error.cause());
                let remedy = "get the certificate again, copied byte for byte";
                self.reports.push(Err(Error::failed(cause, remedy)));
            }
        }
        (self.notes, self.logo, self.pdf) = (attached.notes, attached.logo, Some(pdf));
        Ok(())
    }

    fn add(&mut self, file: SignedFile, token: Option<Vec<u8>>) -> Result<()> {
        match file.document() {
            Document::Report => {
                let mut signed = Signed::of(file)?;
                signed.token = token;
                self.reports.push(Ok(signed));
            }
            Document::Statement => self.statements.push(SignedStatement::of(file)?),
            Document::Account | Document::Selftest
                if self.account.is_some() || self.selftest.is_some() =>
            {
                return Err(Error::failed("is one of several", "get the original"));
            }
            Document::Account => self.account = Some(SignedAccount::of(file)?),
            Document::Selftest => self.selftest = Some(SignedSelftest::of(file)?),
        }
        Ok(())
    }
}

fn is_pdf(path: &Path) -> bool {
    let mut start = [0; 5];
    let read = regular(path).and_then(File::open).and_then(|mut file| file.read_exact(&mut start));
    read.is_ok() && start == *b"%PDF-"
}
