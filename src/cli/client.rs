//! The client of a server's control channel, or its stand-in in a build without the server.

#[cfg(not(feature = "server"))]
pub use absent::Client;

#[cfg(feature = "server")]
pub use crate::serve::control::Client;

#[cfg(not(feature = "server"))]
mod absent {
    use std::path::Path;

    use crate::base::{Error, Result};
    use crate::drive::Disk;
    use crate::job::{Event, JobRequest, Proposal, StoredReport};
    use crate::wire::ata::{Command, Registers};

    /// It has no values, so none of its methods can be reached.
    pub enum Client {}

    impl Client {
        pub fn new(_socket: &Path, _disk: &str) -> Result<Self> {
            Err(Error::left_out("--control", "server"))
        }

        pub fn disk(&self) -> Result<Disk> {
            match *self {}
        }

        pub fn is_quarantined(&self) -> Result<bool> {
            match *self {}
        }

        pub fn propose(&self, _: &JobRequest) -> Result<Proposal> {
            match *self {}
        }

        pub fn start(&self, _: &str, _: &JobRequest) -> Result<String> {
            match *self {}
        }

        pub fn release(&self) -> Result<bool> {
            match *self {}
        }

        pub fn power_cycle(&self) -> Result<()> {
            match *self {}
        }

        pub fn ata(&self, _: &Command, _: &mut [u8]) -> Result<Registers> {
            match *self {}
        }

        pub fn stop_waiting(&self) {
            match *self {}
        }

        pub fn cancel(&self, _: &str) -> Result<()> {
            match *self {}
        }

        pub fn follow(&self, _: &str, _: impl Fn(Event)) -> Result<StoredReport> {
            match *self {}
        }
    }
}
