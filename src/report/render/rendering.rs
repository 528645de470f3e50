//! The formats that a certificate comes in.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use super::Sheet;
use super::html::html;
use super::pdf::pdf;
use crate::base::durable;

/// Missing characters that a warning names.
const CHARACTERS_NAMED: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Rendering {
    Pdf,
    Html,
}

impl Rendering {
    /// The format that the end of this name stands for.
    pub fn of_path(path: &Path) -> Option<Self> {
        match path.extension()?.to_ascii_lowercase().to_str()? {
            "pdf" => Some(Self::Pdf),
            "html" | "htm" => Some(Self::Html),
            _ => None,
        }
    }

    pub fn extension(self) -> &'static str {
        match self {
            Self::Pdf => "pdf",
            Self::Html => "html",
        }
    }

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

    /// Whether `bytes` are a certificate that nullproof drew, and so may be replaced by another.
    pub fn is_ours(bytes: &[u8]) -> bool {
        let holds = |text: &[u8]| bytes.windows(text.len()).any(|window| window == text);
        bytes.starts_with(b"%PDF-") && holds(b">nullproof</xmp:CreatorTool>")
            || bytes.starts_with(b"<!DOCTYPE html>") && holds(b"<p class=\"banner\"><strong>")
    }
}

impl Sheet {
    /// Whether `file` is, byte for byte, the PDF that this sheet gives here and now.
    pub fn is_drawn_as(&self, file: &[u8]) -> bool {
        pdf(self).is_ok_and(|(drawn, _)| drawn == file)
    }
}
