//! One case's scratch disk, and the words for what was observed of it.

use std::error::Error;
use std::path::PathBuf;

use crate::base::units;
use crate::cli::scratch::{Scratch, bytes_left};
use crate::emulate::ata::{self as emulated, Settings};
use crate::library::Target;
use crate::report::Report;
use crate::sanitize::Method;
use crate::store::{self, Access, Format};
use crate::verify::Run;

/// Several of the read-back's pieces, so that joining them is tried too.
pub const DISK_BYTES: u64 = 4 * units::MIB;
const IMAGE: &str = "disk.img";

/// An error is an observation like any other.
pub type Observed<T = String> = Result<T, Box<dyn Error>>;

/// It has a state folder of its own, so the user's gets no trace of it.
pub struct Trial(pub Scratch);

impl Trial {
    pub fn holding(&self, contents: &[u8]) -> Observed<&Self> {
        Ok(self.0.image(IMAGE, contents).map(|_| self)?)
    }

    pub fn full_of_secrets(&self) -> Observed<&Self> {
        Ok(self.0.image_of_secrets(IMAGE, DISK_BYTES).map(|_| self)?)
    }

    pub fn as_drive(&self, settings: Settings) -> Observed<&Self> {
        let store = store::open(self.image().as_os_str(), Some(Format::Raw), Access::Write)?;
        Ok(emulated::configure(store, &settings).map(|()| self)?)
    }

    pub fn target(&self) -> Target {
        Target::new(self.image()).format(Format::Raw).state_dir(self.0.path("state"))
    }

    pub fn verify(&self) -> Observed {
        Ok(findings(&self.target().verify()?))
    }

    /// What the report says, and whether the disk may be handed on.
    pub fn erase(&self, method: Method) -> Observed {
        let target = self.target();
        let report = target.erase(method, &target.inspect()?.serial)?;
        let state = if target.is_quarantined()? { "quarantined" } else { "free" };
        Ok(format!("{}; {state}", findings(&report)))
    }

    /// In the file itself.
    pub fn what_is_left(&self) -> Observed {
        Ok(format!("{} bytes are left", units::count(bytes_left(&self.image())?)))
    }

    fn image(&self) -> PathBuf {
        self.0.path(IMAGE)
    }
}

fn findings(report: &Report) -> String {
    let read = &report.verification;
    let mut words = format!("{}; {} sectors read", report.verdict, units::count(read.sectors_read));
    for (what, runs) in [("residue", &read.residue), ("unreadable", &read.unreadable)] {
        for Run { lba, sectors } in runs {
            words += &match sectors {
                1 => format!("; {what} at LBA {lba}"),
                _ => format!("; {what} at LBA {lba} to {}", lba + sectors - 1),
            };
        }
    }
    words
}
