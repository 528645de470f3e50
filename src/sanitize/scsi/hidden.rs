//! Capacity that MODE SELECT has hidden.
//!
//! A drive has no command that tells its full capacity. The only way to learn it is to ask for all
//! of it, and that lasts.

use std::io;

use crate::base::IoFault;
use crate::drive::scsi::{Failure, Link, State, Survey};
use crate::finding::{Doubt, DriveLimit};
use crate::wire::scsi::{Command, ModeData};

/// What a run may do to the drive's capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opening {
    Restore,
    /// Learn the full capacity, and set the old one again.
    LookAndPutBack,
    /// Send nothing: some drives lose their format over a new capacity.
    Leave,
}

pub struct HiddenCapacity {
    opening: Opening,
    /// The sectors that were visible when the drive was found.
    visible: u64,
    /// The most sectors that the drive has admitted to.
    largest: u64,
    /// What came of asking for the full capacity.
    asked: Option<Asked>,
    resized: bool,
}

enum Asked {
    Granted,
    /// The drive does not take the request, as one whose capacity is fixed would not.
    NotOffered,
    Failed(io::Error),
}

impl HiddenCapacity {
    pub fn new(found: &Survey, opening: Opening) -> Self {
        // A volume's size is its array's business, and units of one device may share a setting.
        let is_alone = found.volume.is_none() && found.units == 1;
        Self {
            opening: if is_alone { opening } else { Opening::Leave },
            visible: found.disk.visible_sectors,
            largest: found.largest(),
            asked: None,
            resized: false,
        }
    }

    pub fn opening(&self) -> Opening {
        self.opening
    }

    /// The first LBA that was hidden, if any was.
    pub fn boundaries(&self) -> Vec<u64> {
        (1..self.largest).contains(&self.visible).then_some(self.visible).into_iter().collect()
    }

    /// The full capacity, if the drive has shown it.
    pub fn full_sectors(&self) -> Option<u64> {
        let is_known = matches!(self.asked, Some(Asked::Granted)) || self.largest > self.visible;
        is_known.then_some(self.largest)
    }

    /// Opens what it may of the drive as it is `now`, and gives the drive as it then is. An area
    /// that cannot be opened is no error: see [`Self::unopened`].
    pub fn open(&mut self, link: &mut Link, now: Survey) -> io::Result<Survey> {
        self.largest = self.largest.max(now.largest());
        let fell_back = self.opening == Opening::Restore && now.disk.visible_sectors < self.largest;
        if self.opening == Opening::Leave || self.asked.is_some() && !fell_back {
            return Ok(now);
        }
        let (before, sector_size) = (now.disk.visible_sectors, now.disk.sector_size);
        self.asked = Some(match resize(link, None, sector_size) {
            Ok(()) => Asked::Granted,
            Err(error) if IoFault::of(&error) == IoFault::Unsupported => Asked::NotOffered,
            Err(error) => Asked::Failed(error),
        });
        let mut after = Survey::take(link)?;
        self.largest = self.largest.max(after.largest());
        let has_grown = after.disk.visible_sectors != before;
        let needs_format = after.state != State::Ready;
        if let Err(error) = after.state.check() {
            let cause = format!("at its full capacity {error}; --method scsi-format mends that");
            self.asked = Some(Asked::Failed(IoFault::Shut.error(cause)));
        }
        if needs_format || has_grown && self.opening == Opening::LookAndPutBack {
            if let Err(error) = resize(link, Some(before), sector_size) {
                self.asked = Some(Asked::Failed(error));
            }
            after = Survey::take(link)?;
        }
        self.resized |= after.disk.visible_sectors != before;
        Ok(after)
    }

    /// Whether the drive had no usable format at its full capacity.
    pub fn needs_format(&self) -> bool {
        matches!(&self.asked, Some(Asked::Failed(error)) if IoFault::of(error) == IoFault::Shut)
    }

    /// Asks for the full capacity just before a format, which makes it usable.
    pub fn open_for_format(&mut self, link: &mut Link, sector_size: u32) {
        // If this fails, the next `open` asks again and gives the reason.
        if self.opening == Opening::Restore && resize(link, None, sector_size).is_ok() {
            (self.asked, self.resized) = (None, true);
        }
    }

    /// What lies, or may lie, beyond the visible end of the drive as it is `now`.
    pub fn unopened(&self, now: &Survey) -> Option<Doubt> {
        let first = now.disk.visible_sectors;
        let cause = match (&self.asked, self.opening) {
            (Some(Asked::Failed(error)), _) if first >= self.largest => {
                return Some(Doubt::HiddenCapacityUnknown(error.to_string()));
            }
            _ if first >= self.largest => return None,
            (Some(Asked::Failed(error)), _) => error.to_string(),
            (_, Opening::Restore) => "the drive kept its smaller capacity".into(),
            _ if now.units > 1 => "the drive's other logical units would change with it".into(),
            _ => "opening it restores the drive's full capacity for good, which `erase` does \
                  unless --keep-dco is given, and `verify` with --restore-dco"
                .into(),
        };
        Some(Doubt::HiddenAreaUnopened { sectors: self.largest - first, first, cause })
    }

    /// Whether the drive may have another capacity than it was found with.
    pub fn has_changed(&self) -> bool {
        self.resized
    }

    /// What asking did to the drive as it is `now`.
    pub fn outcome(&self, now: Option<&Survey>) -> Option<DriveLimit> {
        let visible = now.map_or(0, |now| now.disk.visible_sectors);
        if self.visible > 0 && visible > self.visible {
            return Some(DriveLimit::CapacityRestored(visible - self.visible));
        }
        (matches!(self.asked, Some(Asked::NotOffered)) && self.full_sectors().is_none())
            .then_some(DriveLimit::CapacityUntold)
    }
}

/// Sets the capacity, or asks for all of it, and keeps the sector size.
fn resize(link: &mut Link, sectors: Option<u64>, sector_size: u32) -> io::Result<()> {
    let sense = Command::ModeSense { defaults: false };
    let data = link.run(&sense).map_err(|failure| failure.of(sense.name()))?;
    let mode = ModeData::decode(&data)
        .ok_or_else(|| IoFault::Unsupported.error("the drive gives no block descriptor"))?;
    // A drive need not be able to save its page, or even to take it back.
    let forms = [(&mode, true), (&mode, false), (&mode.without_page(), false)];
    let mut selected = Ok(());
    for (mode, save) in forms {
        let list = mode.resized(sectors, sector_size);
        selected = link.run(&Command::ModeSelect { list, save }).map(drop);
        if !selected.as_ref().is_err_and(Failure::is_illegal) {
            break;
        }
    }
    selected.map_err(|failure| failure.of("MODE SELECT"))
}
