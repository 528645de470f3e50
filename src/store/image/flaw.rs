//! Why an image cannot be used.

use std::io;
use std::path::Path;

use crate::base::Error;
use crate::store::device::claim::shown;

pub const AS_RAW_FILES: &str = "to destroy it, erase each of its files with --format raw";

#[derive(Debug, PartialEq)]
pub struct Flaw {
    /// Completes "the image …".
    pub what: String,
    pub remedy: &'static str,
}

impl Flaw {
    pub fn new(what: impl Into<String>, remedy: &'static str) -> Self {
        Self { what: what.into(), remedy }
    }

    pub fn refusal(&self, image: &Path) -> Error {
        Error::refused(format!("{} {}", shown(image), self.what), self.remedy)
    }
}

impl From<io::Error> for Flaw {
    fn from(error: io::Error) -> Self {
        Self::new(format!("cannot be read: {error}"), "check the storage that holds it")
    }
}
