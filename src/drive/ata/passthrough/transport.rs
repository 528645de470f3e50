//! What the kernel does for a drive.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::store::Store;
use crate::sys::sg::{Completion, Data};

/// Why a drive is being looked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    /// We had the kernel detach it, so it returns at the same port.
    Planned,
    /// It went away by itself, and may return anywhere.
    Unplanned,
}

pub trait Transport: Send {
    fn send(&self, cdb: &[u8], data: Data<'_>, timeout: Duration) -> io::Result<Completion>;

    /// The block device that is held now. `None` while the drive is away.
    fn disk(&self) -> Option<Arc<dyn Store>>;

    /// The path of the disk that is held now.
    fn location(&self) -> Option<String>;

    /// The size that the kernel has on record.
    fn believed_bytes(&self) -> Option<u64>;

    /// Whether another disk had this serial when ours was opened.
    fn has_twin(&self, serial: &str) -> bool;

    /// Makes the kernel learn the drive's size. `true` if the disk was detached for that, which
    /// resets the drive, and has to be claimed again.
    fn announce_size(&mut self, may_reset: bool) -> bool;

    /// Lets go of the disk, and claims one that may be the same drive. It looks at least once.
    /// The error says what stood in the way, if there was such a disk.
    fn claim_again(
        &mut self,
        absence: Absence,
        is_too_late: &dyn Fn() -> bool,
    ) -> Result<(), Option<String>>;

    /// Lets go of a disk that turned out to be another drive, and never claims it again.
    fn disown(&mut self);
}
