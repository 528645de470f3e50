//! Turns a sheet into a file.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::path::Path;

use super::html::html;
use super::pdf::pdf;
use super::{Evidence, Logo, Paper, Rendering, Sheet, Stationery};
use crate::base::durable;
use crate::report::account::SignedAccount;
use crate::report::selftest::SignedSelftest;
use crate::report::{Note, Signed};

/// Missing characters that a warning names.
const CHARACTERS_NAMED: usize = 5;

impl Rendering {
    /// Replaces the file at `path`, and warns of characters that no font has.
    pub fn write(self, sheet: &Sheet, stationery: &Stationery, path: &Path) -> io::Result<()> {
        let (bytes, missing) = match self {
            Self::Pdf => pdf(sheet, stationery)?,
            Self::Html => (html(sheet, stationery).into_bytes(), BTreeSet::new()),
        };
        durable::replace(path, &bytes, durable::SHARED)?;
        if !missing.is_empty() {
            let code = |&c: &char| format!("U+{:04X}", u32::from(c));
            let named: Vec<_> = missing.iter().take(CHARACTERS_NAMED).map(code).collect();
            let more = if missing.len() > named.len() { " and more" } else { "" };
            tracing::warn!(
                "no font here has {}{more}, so {path:?} shows such codes in their place; install \
                 a font that has them, such as Noto, and run `nullproof render` again",
                named.join(", ")
            );
        }
        Ok(())
    }

    /// Writes the certificate of a run that has just ended.
    pub fn write_for(self, signed: &Signed, on: &Stationery, path: &Path) -> io::Result<()> {
        self.write(&Sheet::unchecked(std::slice::from_ref(signed), &[]), on, path)
    }

    pub fn write_account(
        account: &SignedAccount,
        evidence: &HashMap<String, Evidence>,
        on: &Stationery,
        path: &Path,
    ) -> io::Result<()> {
        // Each of thousands of attachments is compressed with large tables of its own.
        crate::sys::heap::keep_large_blocks_apart();
        Self::Pdf.write(&Sheet::of_account(account, evidence).map_err(io::Error::other)?, on, path)
    }

    pub fn write_selftest(
        self,
        signed: &SignedSelftest,
        on: &Stationery,
        path: &Path,
    ) -> io::Result<()> {
        self.write(&Sheet::of_selftest(signed).map_err(io::Error::other)?, on, path)
    }

    pub fn pdf_for(signed: &Signed, on: &Stationery) -> io::Result<Vec<u8>> {
        pdf(&Sheet::unchecked(std::slice::from_ref(signed), &[]), on).map(|(bytes, _)| bytes)
    }

    /// Whether `file` is, byte for byte, the PDF that its attachments give here and now.
    pub fn is_pdf_of(reports: &[Signed], notes: &[Note], logo: Option<&[u8]>, file: &[u8]) -> bool {
        is_drawn_from(&Sheet::unchecked(reports, notes), logo, file)
    }

    /// The same for a selftest.
    pub fn is_pdf_of_selftest(signed: &SignedSelftest, logo: Option<&[u8]>, file: &[u8]) -> bool {
        Sheet::of_selftest(signed).is_ok_and(|sheet| is_drawn_from(&sheet, logo, file))
    }

    /// The same for an account.
    pub fn is_pdf_of_account(
        account: &SignedAccount,
        evidence: &HashMap<String, Evidence>,
        logo: Option<&[u8]>,
        file: &[u8],
    ) -> bool {
        Sheet::of_account(account, evidence).is_ok_and(|sheet| is_drawn_from(&sheet, logo, file))
    }
}

fn is_drawn_from(sheet: &Sheet, logo: Option<&[u8]>, file: &[u8]) -> bool {
    let Ok(logo) = logo.map(|bytes| Logo::of(bytes.into())).transpose() else { return false };
    [Paper::A4, Paper::Letter].into_iter().any(|paper| {
        pdf(sheet, &Stationery { logo: logo.clone(), paper }).is_ok_and(|(drawn, _)| drawn == file)
    })
}
