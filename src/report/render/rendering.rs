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

    /// Whether nullproof drew `bytes`, so that another document of their kind may replace them.
    fn is_ours(bytes: &[u8]) -> bool {
        bytes.starts_with(b"%PDF-") && holds(bytes, ">nullproof</xmp:CreatorTool>")
            || bytes.starts_with(b"<!DOCTYPE html>") && holds(bytes, "<p class=\"banner\"><strong>")
    }

    pub fn is_account(bytes: &[u8]) -> bool {
        Self::is_ours(bytes) && holds(bytes, "(account.json.sig)")
    }

    pub fn is_selftest(bytes: &[u8]) -> bool {
        Self::is_ours(bytes) && holds(bytes, "selftest.json")
    }

    pub fn is_certificate(bytes: &[u8]) -> bool {
        Self::is_ours(bytes) && !Self::is_account(bytes) && !Self::is_selftest(bytes)
    }
}

fn holds(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

#[cfg(not(feature = "render"))]
mod left_out {
    use std::collections::HashMap;
    use std::io;
    use std::path::Path;

    use crate::report::account::SignedAccount;
    use crate::report::render::{Evidence, Stationery};
    use crate::report::selftest::SignedSelftest;
    use crate::report::{Note, Signed};

    impl super::Rendering {
        pub fn write_for(self, _: &Signed, _: &Stationery, _: &Path) -> io::Result<()> {
            Self::check_available().map_err(io::Error::other)
        }

        pub fn write_account(
            _: &SignedAccount,
            _: &HashMap<String, Evidence>,
            _: &Stationery,
            _: &Path,
        ) -> io::Result<()> {
            Self::check_available().map_err(io::Error::other)
        }

        pub fn write_selftest(
            self,
            _: &SignedSelftest,
            _: &Stationery,
            _: &Path,
        ) -> io::Result<()> {
            Self::check_available().map_err(io::Error::other)
        }

        pub fn is_pdf_of_selftest(_: &SignedSelftest, _: Option<&[u8]>, _: &[u8]) -> bool {
            false
        }

        pub fn pdf_for(_: &Signed, _: &Stationery) -> io::Result<Vec<u8>> {
            Self::check_available().map(|()| Vec::new()).map_err(io::Error::other)
        }

        pub fn is_pdf_of(_: &[Signed], _: &[Note], _: Option<&[u8]>, _: &[u8]) -> bool {
            false
        }

        pub fn is_pdf_of_account(
            _: &SignedAccount,
            _: &HashMap<String, Evidence>,
            _: Option<&[u8]>,
            _: &[u8],
        ) -> bool {
            false
        }
    }
}
