//! Finds the signed reports in a JSON file or a PDF certificate.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::Signed;
use super::render::attachments;
use super::signature::regular;
use crate::base::units::MIB;
use crate::base::{Error, Result, durable};

/// One file's reports.
pub struct Source {
    /// At least one. Only a batch certificate holds more.
    pub reports: Vec<Result<Signed>>,
    /// The whole file, if it is a PDF.
    pub pdf: Option<Vec<u8>>,
}

impl Source {
    /// Several times a batch certificate of the most reports that one may hold.
    pub(super) const MAX_BYTES: u64 = 256 * MIB;

    pub fn read(path: &Path) -> Self {
        if !is_pdf(path) {
            return Self { reports: vec![Signed::read(path)], pdf: None };
        }
        let read = durable::read_limited(path, Self::MAX_BYTES)
            .and_then(|pdf| Ok((attachments::extract(&pdf)?, pdf)));
        match read {
            Ok((attached, pdf)) => {
                let within = |error: Error| {
                    let cause = format!("the report in {path:?} {}", error.cause());
                    Error::failed(cause, "get the certificate again, copied byte for byte")
                };
                let reports = attached.into_iter().map(|files| files.verified().map_err(within));
                Self { reports: reports.collect(), pdf: Some(pdf) }
            }
            Err(error) => {
                let remedy = "name the report's JSON file, or the PDF as nullproof wrote it";
                let error = Error::failed(format!("cannot use {path:?}: {error}"), remedy);
                Self { reports: vec![Err(error)], pdf: None }
            }
        }
    }
}

fn is_pdf(path: &Path) -> bool {
    let mut start = [0; 5];
    let read = regular(path).and_then(File::open).and_then(|mut file| file.read_exact(&mut start));
    read.is_ok() && start == *b"%PDF-"
}
