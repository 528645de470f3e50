//! A person's word that a drive was destroyed. nullproof observed none of it.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Certificate, SignedFile, Tool};
use crate::base::{self, Error, Result};

const SCHEMA: &str = "nullproof.statement/1";
const MAX_SERIAL_CHARACTERS: usize = 200;
const MAX_HOW_CHARACTERS: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Statement {
    schema: String,
    pub id: String,
    states: Claim,
    /// Always false. It is there for whoever reads the file without the manual.
    observed: bool,
    pub serial: String,
    /// Tells it from another drive with that serial.
    pub wwn: Option<String>,
    pub how: String,
    /// When it was signed, which is not when the drive was destroyed.
    pub recorded: Timestamp,
    pub tool: Tool,
    pub host: String,
    pub certificate: Certificate,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Claim {
    Destroyed,
}

#[derive(Clone)]
pub struct SignedStatement {
    pub statement: Statement,
    pub file: SignedFile,
}

impl Statement {
    pub fn destroyed(
        id: String,
        serial: &str,
        wwn: Option<String>,
        how: &str,
        certificate: Certificate,
    ) -> Result<Self> {
        let statement = Self {
            schema: SCHEMA.into(),
            id,
            states: Claim::Destroyed,
            observed: false,
            serial: serial.trim().into(),
            wwn,
            how: how.trim().into(),
            recorded: Timestamp::now(),
            tool: Tool::this(),
            host: base::host_name(),
            certificate,
        };
        statement.check().map(|()| statement)
    }

    fn check(&self) -> Result<()> {
        for (name, text, most, remedy) in [
            (
                "the serial",
                &self.serial,
                MAX_SERIAL_CHARACTERS,
                "give the serial on the drive's label",
            ),
            ("--how", &self.how, MAX_HOW_CHARACTERS, "say in a few words how it was destroyed"),
        ] {
            if !(1..=most).contains(&text.chars().count()) {
                let cause = format!("{name} is empty, or over {most} characters long");
                return Err(Error::usage(cause, remedy));
            }
        }
        match self.observed {
            true => Err(Error::usage("it claims to have been observed", "record it again")),
            false => self.certificate.clone().over(&Certificate::default()).map(drop),
        }
    }

    /// The words by which every output shows it.
    pub fn sentence(&self) -> String {
        let operator = self.certificate.operator.as_deref().filter(|it| !it.trim().is_empty());
        let who = operator.unwrap_or("the operator");
        format!("Stated by {who} to be destroyed, not observed by nullproof: {}", self.how)
    }
}

impl SignedStatement {
    /// The cause of an error reads on from the name of the file.
    pub(super) fn of(file: SignedFile) -> Result<Self> {
        let statement: Statement = file.parse(SCHEMA)?;
        statement.check().map_err(|error| {
            Error::failed(format!("is no valid statement: {}", error.cause()), error.remedy())
        })?;
        Ok(Self { statement, file })
    }
}
