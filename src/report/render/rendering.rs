//! The formats that a certificate comes in.

use std::path::Path;

use crate::base::{Error, Result};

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

    /// Fails in a build that cannot draw.
    pub fn check_available() -> Result<()> {
        if cfg!(feature = "render") {
            Ok(())
        } else {
            Err(Error::left_out("a certificate", "render"))
        }
    }

    /// Whether `bytes` are a certificate that nullproof drew, and so may be replaced by another.
    pub fn is_ours(bytes: &[u8]) -> bool {
        let holds = |text: &[u8]| bytes.windows(text.len()).any(|window| window == text);
        bytes.starts_with(b"%PDF-") && holds(b">nullproof</xmp:CreatorTool>")
            || bytes.starts_with(b"<!DOCTYPE html>") && holds(b"<p class=\"banner\"><strong>")
    }
}

#[cfg(not(feature = "render"))]
impl Rendering {
    pub fn write_for(self, _: &crate::report::Signed, _: &Path) -> std::io::Result<()> {
        Self::check_available().map_err(std::io::Error::other)
    }

    pub fn pdf_for(_: &crate::report::Signed) -> std::io::Result<Vec<u8>> {
        Self::check_available().map(|()| Vec::new()).map_err(std::io::Error::other)
    }

    pub fn is_pdf_of(_: &[crate::report::Signed], _: &[u8]) -> bool {
        false
    }
}
