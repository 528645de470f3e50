//! Finds the signed reports in what a user names: JSON files, PDF certificates and folders.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::Signed;
use super::render::attachments;
use super::signature::regular;
use crate::base::units::MIB;
use crate::base::{Error, Result, durable};

/// Several times a batch certificate of the most reports that one may hold.
const MAX_PDF_BYTES: u64 = 256 * MIB;

/// One file's reports.
pub struct Source {
    /// At least one. Only a batch certificate holds more.
    pub reports: Vec<Result<Signed>>,
    /// The whole file, if it is a PDF.
    pub pdf: Option<Vec<u8>>,
}

impl Source {
    pub fn read(path: &Path) -> Self {
        if !is_pdf(path) {
            return Self { reports: vec![Signed::read(path)], pdf: None };
        }
        let read = durable::read_limited(path, MAX_PDF_BYTES)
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

/// The files that `named` stands for. A folder gives its reports and PDFs. A signature or a token
/// whose report is also named is left out, so that `reports/*` works.
pub fn expand_paths(named: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let all: HashSet<_> = named.iter().collect();
    let is_companion = |path: &&PathBuf| {
        has_extension(path, &["sig", "tsr"]) && all.contains(&path.with_extension(""))
    };
    let mut paths = Vec::new();
    for path in named.iter().filter(|path| !is_companion(path)) {
        if !path.is_dir() {
            paths.push(path.clone());
            continue;
        }
        paths.extend(reports_in(path).map_err(|error| {
            Error::failed(format!("cannot use the folder {path:?}: {error}"), "name the reports")
        })?);
    }
    Ok(paths)
}

fn reports_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let listing = folder.read_dir()?.map(|file| Ok(file?.path()));
    let mut paths = listing.collect::<io::Result<Vec<_>>>()?;
    // A Mac leaves a hidden `._NAME` beside each file on a stick.
    let is_hidden =
        |path: &Path| path.file_name().unwrap_or_default().as_encoded_bytes()[0] == b'.';
    paths.retain(|path| has_extension(path, &["json", "pdf"]) && !is_hidden(path));
    paths.sort();
    if paths.is_empty() { Err(io::Error::other("it holds no report")) } else { Ok(paths) }
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|own| extensions.iter().any(|one| own.eq_ignore_ascii_case(one)))
}
