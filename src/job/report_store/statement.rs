//! Signs and files what a person states.

use std::path::PathBuf;

use super::destination::{check_all_replaceable, name_of_run, unwritable};
use super::store::ReportStore;
use crate::base::{Error, Result, text};
use crate::report::{History, SignedFile, SignedStatement, Statement, Summary};

/// Where the state folder keeps them.
pub(in crate::job) const STATEMENTS: &str = "statements";

impl ReportStore {
    /// Gives the path of the user's copy, or else that of the state folder's.
    pub fn file_statement(&self, statement: Statement) -> Result<PathBuf> {
        let recorded = format!("{:.0}", statement.recorded);
        let name = name_of_run(&recorded, &statement.serial, &statement.id);
        let copy = self.destination.path_of(&name);
        self.destination.check(None).and_then(|()| self.prepare())?;

        let unusable = |error| self.state.unusable(error);
        let key = self.signing.key(&self.state)?;
        let file = SignedFile::new(text::json_file(&statement), key).map_err(unusable)?;
        let signed = SignedStatement { statement, file };
        let path = self.state.folder(STATEMENTS).map_err(unusable)?.join(name);
        // In the order of a report, so that none is ever without its entry.
        let staged = signed.file.stage(&path).map_err(unusable)?;
        let history = History::of_state(self.state.path());
        history.append(Summary::of_statement(&signed)).map_err(unusable)?;
        staged.put_in_place().map_err(unusable)?;
        self.upload(std::slice::from_ref(&path), "");

        let Some(copy) = copy else { return Ok(path) };
        let written = check_all_replaceable(&copy, None).and_then(|()| signed.file.write(&copy));
        written.map(|()| copy.clone()).map_err(|error| {
            let remedy = format!("the statement is on record; copy it from {}", path.display());
            Error::inconclusive(unwritable(&copy, &error).cause(), remedy)
        })
    }
}
