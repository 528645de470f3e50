//! What real and emulated ATA drives have in common.

use std::io;
use std::ops::Range;
use std::time::Duration;

use crate::base::{Error, Obstacle, Result};
use crate::drive::CommandRecord;
use crate::store::{Blocks, Contents, Origin, Progress, Store};
use crate::wire::ata::{Command, Registers};
use crate::wire::locking::Locking;

/// How long a command that does not erase may take.
pub const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);

/// What does not change while a drive is open.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Traits {
    pub origin: Origin,
    /// The host plays the firmware's part.
    pub emulated: bool,
    /// It was opened with [`crate::store::Access::Evidence`].
    pub is_evidence: bool,
    /// The profile given to `emulate`; `None` for real drives and plain targets.
    pub profile: Option<String>,
    /// The USB or RAID bridge that commands pass through, by name.
    pub bridge: Option<String>,
    /// The model is known to have FORMAT UNIT (F7h).
    pub format_unit: bool,
    /// The medium's size in bytes where it is not a whole number of sectors.
    pub ragged_size: Option<u64>,
}

impl Traits {
    /// Refuses a drive that should get no password and no erasing command without explicit leave.
    pub fn check_no_bridge(&self) -> Result<()> {
        let Some(bridge) = &self.bridge else { return Ok(()) };
        Err(Error::refused(
            format!(
                "the drive is behind a bridge ({bridge}), which may reset it and leave it locked"
            ),
            "attach it to a SATA port, or accept the risk with --allow-bridge; `erase --method overwrite` needs neither",
        ).because(Obstacle::Bridge))
    }
}

/// [`Blocks`] on a drive obey its state: a locked or sanitizing drive fails them with
/// `IoFault::Shut`, and `size` follows SET MAX and DCO commands at once.
pub trait Drive: Blocks {
    fn traits(&self) -> &Traits;

    /// Sends one command. `data` is as long as [`Command::transfer`] says, in either direction.
    ///
    /// `Ok` carries the drive's answer, which may be an abort. `Err` means that there is no
    /// answer, so the command may or may not have run.
    fn execute(
        &self,
        command: &Command,
        data: &mut [u8],
        timeout: Duration,
    ) -> io::Result<Registers>;

    /// Where the drive is now. The kernel may rename one that it attaches anew.
    fn location(&self) -> String;

    /// Makes the kernel learn the drive's size, if it believes another. This follows by itself
    /// on any command that changes the size.
    fn announce_size(&self) {}

    /// The commands that the drive was sent unasked since the last call, to undo a reset.
    fn take_repairs(&self) -> Vec<CommandRecord>;

    /// Whether the upper bytes of the registers reach the host. The end of a SANITIZE shows there.
    fn returns_wide_registers(&self) -> bool;

    /// Writes over `range` from the host, physically and durably, with no erasing command.
    fn overwrite(
        &self,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()>;

    /// Bytes done and bytes to do of the erasing command under way, if the drive can tell.
    /// Safe to call while `execute` runs on another thread; it is not a command.
    fn erase_progress(&self) -> Option<(u64, u64)> {
        None
    }

    /// Makes the erasing command under way end with `Interrupted`, if the drive only lends its
    /// commands to a plain store. No other drive can be stopped.
    fn stop_erase(&self) {}

    /// What a self-encrypting drive says of its locks. `None` if it cannot be asked.
    fn locking(&self) -> Option<Locking>;

    /// The medium under an emulated drive, whatever its state, or a real drive's own sectors.
    fn store(&self) -> &dyn Store;

    /// Switches an emulated drive off and on.
    fn power_cycle(&self) -> Result<()> {
        Err(Error::refused(
            "only an emulated drive can be power-cycled",
            "cut the drive's power by hand",
        ))
    }
}
