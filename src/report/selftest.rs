//! The record of a build's run against known answers, for a laboratory to file.

use std::io;

use serde::{Deserialize, Serialize};

use super::{Certificate, Key, SignedFile, Tool, Verdict};
use crate::base::text::json_file;
use crate::base::{self, Result};

const SCHEMA: &str = "nullproof.selftest/1";
const LIMITS: [&str; 5] = [
    "No real drive took part. Each drive is nullproof's own model of an ATA drive, over a scratch \
     file. So this shows nothing of any firmware, adapter or kernel driver.",
    "It does not try NVMe, SCSI, eMMC or Opal commands, block devices, image formats, evidence \
     files, the server, or a run that is killed.",
    "The program tested itself. A build that was altered on purpose could write this record too, \
     so compare the program's own digest with that of a build that you trust.",
    "It holds for this build on this computer at this time. Run it again after an upgrade.",
    "It says nothing about any disk that was erased or read back.",
];

#[derive(Serialize, Deserialize)]
pub struct Selftest {
    schema: String,
    pub id: String,
    /// There are cases, and each holds.
    pub holds: bool,
    pub started: String,
    pub finished: String,
    pub tool: Tool,
    /// Of the program's file; `None` if that cannot be read.
    pub program_sha256: Option<String>,
    pub host: String,
    pub kernel: String,
    pub certificate: Certificate,
    pub cases: Vec<Case>,
    /// What it cannot show.
    pub limits: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Case {
    pub name: String,
    pub expected: String,
    pub observed: String,
    pub holds: bool,
}

pub struct SignedSelftest {
    pub selftest: Selftest,
    pub file: SignedFile,
}

impl Case {
    pub fn new(name: &str, expected: String, observed: String) -> Self {
        Self { name: name.into(), holds: expected == observed, expected, observed }
    }
}

impl Selftest {
    pub fn new(id: String, started: String, certificate: Certificate, cases: Vec<Case>) -> Self {
        Self {
            schema: SCHEMA.into(),
            id,
            holds: all_hold(&cases),
            started,
            finished: base::now(),
            tool: Tool::this(),
            program_sha256: program_sha256().ok(),
            host: base::host_name(),
            kernel: rustix::system::uname().release().to_string_lossy().into(),
            certificate,
            cases,
            limits: LIMITS.map(String::from).into(),
        }
    }

    pub fn sign(self, key: &Key) -> io::Result<SignedSelftest> {
        Ok(SignedSelftest { file: SignedFile::new(json_file(&self), key)?, selftest: self })
    }

    /// What an exit code makes of it.
    pub fn verdict(&self) -> Verdict {
        if self.holds { Verdict::Passed } else { Verdict::Failed }
    }

    /// Such as `All 30 cases hold`.
    pub fn headline(&self) -> String {
        match self.cases.iter().filter(|case| !case.holds).count() {
            0 => format!("All {} cases hold", self.cases.len()),
            count => format!("{count} of {} cases failed", self.cases.len()),
        }
    }

    /// Every way in which it contradicts itself.
    pub fn contradictions(&self) -> Vec<&'static str> {
        let follows = |case: &Case| case.holds == (case.expected == case.observed);
        let rules = [
            (
                self.cases.iter().all(follows),
                "a case's result does not follow from what was observed",
            ),
            (self.holds == all_hold(&self.cases), "its result does not follow from its cases"),
        ];
        rules.into_iter().filter(|(holds, _)| !holds).map(|(_, fault)| fault).collect()
    }
}

impl SignedSelftest {
    /// The cause of an error reads on from the name of the file.
    pub(super) fn of(file: SignedFile) -> Result<Self> {
        Ok(Self { selftest: file.parse(SCHEMA)?, file })
    }
}

fn all_hold(cases: &[Case]) -> bool {
    !cases.is_empty() && cases.iter().all(|case| case.holds)
}

fn program_sha256() -> io::Result<String> {
    use sha2::{Digest, Sha256};
    Ok(hex::encode(Sha256::digest(std::fs::read("/proc/self/exe")?)))
}
