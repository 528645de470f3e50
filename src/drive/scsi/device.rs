//! One open SCSI drive, and a command's trip there and back.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::RwLock;

use super::Attachment;
use super::failure::Failure;
use super::transport::Transport;
use crate::base::IoFault;
use crate::drive::store::{DriveStore, kept_from_evidence};
use crate::store::{Access, Origin, Store};
use crate::sys::sg::Data;
use crate::wire::scsi::{Capacity, Command, Condition, vital};

const TIMEOUT: Duration = Duration::from_secs(60);
/// A timeout resets the drive, which ruins a format. Some drives ignore the request to return at
/// once, so the erasing commands get as long as the largest drive could need.
const ERASE_TIMEOUT: Duration = Duration::from_hours(14 * 24);
/// A drive may hold several unit attentions, and each takes the place of one command.
const ATTENTIONS: u32 = 8;
const RESENDS: u32 = 3;
/// With [`PATIENCE_STEP`], the minute that a motor may need to start.
const WAITS: u32 = 240;
const PATIENCE_STEP: Duration = Duration::from_millis(250);

/// What the drive last said of its sectors.
#[derive(Clone, Copy, Default)]
pub struct Layout {
    pub capacity: Capacity,
    /// The most sectors in one transfer, if the drive has a limit of its own.
    pub longest_transfer: Option<u64>,
    pub is_volume: bool,
}

pub type Drive = DriveStore<Unit>;

/// A logical unit.
pub struct Unit {
    pub origin: Origin,
    pub attachment: Attachment,
    pub(super) transport: Box<dyn Transport>,
    /// The same disk through the kernel's block layer. It holds the locks.
    pub(super) node: Arc<dyn Store>,
    pub(super) layout: RwLock<Layout>,
    /// The drive could not store a write that it had accepted.
    pub(super) lost_a_write: AtomicBool,
    /// The serial number of the drive that was opened.
    serial: OnceLock<String>,
    /// Another drive has answered at this address, and gets no more commands.
    replaced: AtomicBool,
    /// The drive was last heard to give blanks in place of that number.
    nameless: AtomicBool,
    only_reads: bool,
}

impl Drive {
    /// It has no sectors until its first survey.
    pub fn new(
        transport: Box<dyn Transport>,
        node: Arc<dyn Store>,
        origin: Origin,
        attachment: Attachment,
        access: Access,
    ) -> Self {
        let (layout, lost_a_write, serial, replaced, nameless) = Default::default();
        let unit = Unit {
            origin,
            attachment,
            transport,
            node,
            layout,
            lost_a_write,
            serial,
            replaced,
            nameless,
            only_reads: access == Access::Evidence,
        };
        Self::over(unit, access)
    }

    /// All sectors of the unit, as of its latest survey.
    pub fn store(&self) -> &dyn Store {
        self
    }
}

impl Unit {
    /// Fails, now and for every later command, if this Unit Serial Number page is not that of the
    /// first drive seen. A drive that cannot read its number yet gives blanks.
    pub(super) fn check_serial(&self, page: &[u8]) -> io::Result<()> {
        let serial = vital::serial_number(page);
        self.nameless.store(serial.is_none() && self.has_serial(), Relaxed);
        if let Some(serial) = serial {
            self.replaced.fetch_or(*self.serial.get_or_init(|| serial.clone()) != serial, Relaxed);
        }
        self.check_not_replaced()
    }

    pub(super) fn has_serial(&self) -> bool {
        self.serial.get().is_some()
    }

    fn check_not_replaced(&self) -> io::Result<()> {
        match self.replaced.load(Relaxed) {
            true => Err(IoFault::Lost.error("another drive has taken its place")),
            false => Ok(()),
        }
    }

    /// A drive that has taken another's place begins with a unit attention, as after any reset.
    pub(super) fn ask_serial_again(&self) -> Result<(), Failure> {
        let command = Command::Vital(vital::SERIAL_NUMBER);
        let mut page = vec![0; command.answer_bytes().into()];
        if self.has_serial() {
            let mut ask = || self.send(&command, &mut Data::In(&mut page));
            // Until it is known who answers, nothing may be written.
            let answered = (0..RESENDS).any(|_| ask().is_ok());
            self.replaced.fetch_or(!answered, Relaxed);
        }
        self.check_serial(&page).map_err(Failure::Undelivered)
    }

    /// Blanks may come from another drive that is still starting.
    fn await_serial(&self) -> Result<(), Failure> {
        let mut waits = 0..WAITS;
        while self.nameless.load(Relaxed) {
            self.replaced.fetch_or(waits.next().is_none(), Relaxed);
            self.check_not_replaced().map_err(Failure::Undelivered)?;
            self.pause(PATIENCE_STEP);
            self.ask_serial_again()?;
        }
        Ok(())
    }

    pub fn pause(&self, time: Duration) {
        self.transport.pause(time);
    }

    /// Runs a command, again where the drive did not run it or where twice does no harm. Gives
    /// how many bytes of `data` were not transferred.
    pub(super) fn execute(&self, command: &Command, mut data: Data<'_>) -> Result<usize, Failure> {
        let (mut attentions, mut resends, mut waits) = (0..ATTENTIONS, 0..RESENDS, 0..WAITS);
        loop {
            if !is_for_any_drive(command) {
                self.await_serial()?;
            }
            let failure = match self.send(command, &mut data) {
                Ok(missing) => return Ok(missing),
                Err(failure) => failure,
            };
            let again = match (&failure, failure.condition()) {
                (Failure::Sense(sense), None) => {
                    let is_about_a_write = sense.condition() == Condition::BadSector;
                    self.lost_a_write.fetch_or(is_about_a_write, Relaxed);
                    // The error of an erase is for whoever waits for that erase.
                    *command != Command::TestUnitReady && attentions.next().is_some()
                }
                (_, Some(Condition::Attention)) => {
                    self.ask_serial_again()?;
                    attentions.next().is_some()
                }
                // A survey has waited once already, with TEST UNIT READY.
                (_, Some(Condition::Starting)) if command.answer_bytes() > 0 => false,
                (Failure::Busy, _) | (_, Some(Condition::Starting)) => {
                    waits.next().inspect(|_| self.pause(PATIENCE_STEP)).is_some()
                }
                (Failure::TimedOut, _) => false,
                _ => {
                    let may_resend =
                        failure.fault() == IoFault::Transport && command.is_repeatable();
                    may_resend && resends.next().is_some()
                }
            };
            // A drive counts wrong PSIDs, so not even its own word that it ran nothing is taken.
            if !again || matches!(command, Command::SecurityOut(_)) {
                return Err(failure);
            }
        }
    }

    fn send(&self, command: &Command, data: &mut Data<'_>) -> Result<usize, Failure> {
        self.check_not_replaced().map_err(Failure::Undelivered)?;
        // A motor that is stopped would be started by the first read of an ATA drive too.
        let is_harmless = is_for_any_drive(command) || matches!(command, Command::Read(_));
        if self.only_reads && !is_harmless {
            return Err(Failure::Undelivered(kept_from_evidence()));
        }
        let lent = match data {
            Data::In(buffer) => Data::In(buffer),
            Data::Out(bytes) => Data::Out(bytes),
            Data::None => Data::None,
        };
        let timeout = if command.is_repeatable() { TIMEOUT } else { ERASE_TIMEOUT };
        let completion = self.transport.send(&command.cdb(), lent, timeout).map_err(|error| {
            // The kernel's own errors are never about a sector.
            let fault = match IoFault::of(&error) {
                IoFault::Media { .. } | IoFault::Stopped => IoFault::Transport,
                fault => fault,
            };
            Failure::Undelivered(fault.error(error.to_string()))
        })?;
        Failure::check(&completion).map(|()| completion.residual.unsigned_abs() as usize)
    }
}

/// Whether the command may go to a drive that is not known to be ours: it asks a question, or
/// starts the motor that the drive may need to read its serial number.
fn is_for_any_drive(command: &Command) -> bool {
    use Command::{SecurityIn, StartUnit, TestUnitReady};
    command.answer_bytes() > 0
        || matches!(command, TestUnitReady | StartUnit | SecurityIn(crate::wire::opal::DISCOVERY))
}
