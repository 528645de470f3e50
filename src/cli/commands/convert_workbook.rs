//! The child process that reads a manifest's workbook from its input.

use std::io::{self, BufWriter, Read, Write};

use crate::base::{Error, Result};
use crate::cli::exit::Exit;
use crate::job::manifest::workbook;

pub fn run() -> Result<Exit> {
    let convert = || {
        let (mut bytes, mut output) = (Vec::new(), BufWriter::new(io::stdout().lock()));
        io::stdin().read_to_end(&mut bytes)?;
        serde_json::to_writer(&mut output, &workbook::convert(&bytes))?;
        output.flush()
    };
    convert().map(|()| Exit::Passed).map_err(|error| {
        Error::failed(format!("cannot convert the workbook: {error}"), "name it with --manifest")
    })
}
