//! The fuzz targets, for `scripts/fuzz` and for a short seeded run among the tests.
//!
//! A harness that needs private items lives beside them. No input is ever used as a path or an
//! address.
#![allow(clippy::unwrap_used, clippy::panic)]

mod identify;
mod sense;
mod settings;
#[cfg(test)]
mod tests;

use crate::base::fuzz::Harness;
use crate::{job, report, serve, store};

/// Harnesses that are fuzzed together. An input's first byte picks one.
pub struct Target(&'static [Harness]);

impl Target {
    /// Panics if there is none of that name.
    pub fn named(name: &str) -> Self {
        Self(match name {
            "nbd" => &[serve::nbd::fuzz::HANDSHAKE, serve::nbd::fuzz::REQUESTS, store::fuzz::URI],
            "scsi" => &[serve::SCSI_COMMANDS],
            "sense" => &[sense::SENSE, sense::INQUIRY],
            "identify" => &[identify::SURVEY, identify::CAPTURE],
            "stored" => &[
                report::fuzz::REPORT,
                report::fuzz::SIGNATURE,
                report::fuzz::SIGNERS,
                report::fuzz::HISTORY,
                job::fuzz::JOURNAL,
                job::fuzz::CHECKPOINT,
                settings::DRIVE_STATE,
                settings::CERTIFICATE,
                settings::OPTION,
                settings::PASSWORD,
                store::fuzz::QCOW2,
            ],
            _ => panic!("no fuzz target is named {name:?}"),
        })
    }

    /// Whether the parser accepts `input`. Panics if an invariant breaks.
    pub fn run(&self, input: &[u8]) -> bool {
        let [pick, rest @ ..] = input else { return false };
        (self.0[usize::from(*pick) % self.0.len()].run)(rest).is_some()
    }

    /// Valid inputs to start from.
    pub fn seeds(&self) -> Vec<Vec<u8>> {
        let of = |(harness, pick): (&Harness, u8)| {
            (harness.seeds)().into_iter().map(move |seed| [vec![pick], seed].concat())
        };
        self.0.iter().zip(0..).flat_map(of).collect()
    }
}
