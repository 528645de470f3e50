//! The fuzz targets, for `scripts/fuzz` and for a short seeded run among the tests.
//!
//! No input is ever used as a path or an address.
#![allow(clippy::unwrap_used, clippy::panic)]

mod harness;
mod identify;
mod manifest;
mod nbd;
mod nvme;
mod reports;
mod sas;
mod scsi;
mod sense;
mod settings;
mod state_files;
mod stores;
#[cfg(test)]
mod tests;

use harness::Harness;

/// Harnesses that are fuzzed together. An input's first byte picks one.
pub struct Target(&'static [Harness]);

impl Target {
    /// Panics if there is none of that name.
    pub fn named(name: &str) -> Self {
        Self(match name {
            "nbd" => &[nbd::HANDSHAKE, nbd::REQUESTS, stores::URI],
            "scsi" => &[scsi::COMMANDS],
            "sense" => &[sense::SENSE, sense::INQUIRY, sas::PARSERS, sas::PLANNING],
            "identify" => &[identify::SURVEY, identify::CAPTURE],
            "nvme" => &[
                nvme::CONTROLLER,
                nvme::NAMESPACE,
                nvme::LISTS,
                nvme::LOGS,
                nvme::LOCKING,
                nvme::CAPTURE,
            ],
            "stored" => &[
                reports::REPORT,
                reports::SIGNATURE,
                reports::SIGNERS,
                reports::HISTORY,
                reports::PDF,
                reports::TOKEN,
                state_files::JOURNAL,
                state_files::CHECKPOINT,
                settings::DRIVE_STATE,
                settings::CERTIFICATE,
                settings::OPTION,
                settings::PASSWORD,
                stores::QCOW2,
                stores::VMDK_DESCRIPTOR,
                manifest::MANIFEST,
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
