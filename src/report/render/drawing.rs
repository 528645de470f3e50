//! Turns a sheet into a file.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use super::html::html;
use super::pdf::pdf;
use super::{Rendering, Sheet};
use crate::base::durable;
use crate::report::Signed;

/// Missing characters that a warning names.
const CHARACTERS_NAMED: usize = 5;

impl Rendering {
    /// Replaces the file at `path`, and warns of characters that no font has.
    pub fn write(self, sheet: &Sheet, path: &Path) -> io::Result<()> {
        let (bytes, missing) = match self {
            Self::Pdf => pdf(sheet)?,
            Self::Html => (html(sheet).into_bytes(), BTreeSet::new()),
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
    pub fn write_for(self, signed: &Signed, path: &Path) -> io::Result<()> {
        self.write(&Sheet::unchecked(std::slice::from_ref(signed)), path)
    }

    pub fn pdf_for(signed: &Signed) -> io::Result<Vec<u8>> {
        pdf(&Sheet::unchecked(std::slice::from_ref(signed))).map(|(bytes, _)| bytes)
    }

    /// Whether `file` is, byte for byte, the PDF that these reports give here and now.
    pub fn is_pdf_of(reports: &[Signed], file: &[u8]) -> bool {
        pdf(&Sheet::unchecked(reports)).is_ok_and(|(drawn, _)| drawn == file)
    }
}
