//! Opens the areas that an HPA, an AMAC limit or a DCO hides, and puts a lifted limit back.

use std::io;

use super::Survey;
use crate::base::IoFault;
use crate::drive::ata::Link;
use crate::finding::{Doubt, DriveLimit};
use crate::wire::ata::{Command, Identify, Width};

/// How often the link may fail while the areas are being opened.
const TRIES: u32 = 3;

pub struct HiddenAreas {
    /// The limits as they were found.
    visible: u64,
    native: Option<u64>,
    /// The largest capacity that any survey has shown.
    largest: u64,
    /// A DCO or an AMAC limit may be removed, which cannot be undone.
    may_remove: bool,
    /// Nothing may be opened.
    is_evidence: bool,
    lifted_hpa: bool,
    /// The HPA does not come back by itself at the next power cycle.
    hpa_gone: bool,
    /// A DCO or an AMAC limit is gone.
    removed: bool,
    trouble: Option<io::Error>,
}

impl HiddenAreas {
    pub fn new(found: &Survey, may_remove: bool) -> Self {
        Self {
            visible: found.disk.visible_sectors,
            native: found.disk.native_sectors,
            largest: found.largest(),
            may_remove,
            is_evidence: false,
            lifted_hpa: false,
            hpa_gone: false,
            removed: false,
            trouble: None,
        }
    }

    /// The first LBA of each area that was hidden.
    pub fn boundaries(&self) -> Vec<u64> {
        [Some(self.visible), self.native].into_iter().flatten().collect()
    }

    /// Opens all it can, and gives the drive as it then is. Call it again after anything that may
    /// have reset the drive. An area that cannot be opened is no error: see [`Self::unopened`].
    pub fn open(&mut self, link: &mut Link) -> io::Result<Survey> {
        for _ in 1..TRIES {
            let now = self.try_to_open(link)?;
            if !self.trouble.as_ref().is_some_and(is_unanswered) {
                return Ok(now);
            }
        }
        self.try_to_open(link)
    }

    fn try_to_open(&mut self, link: &mut Link) -> io::Result<Survey> {
        self.trouble = None;
        let mut now = Survey::take(link)?;
        self.largest = self.largest.max(now.largest());
        self.is_evidence = link.drive.traits().is_evidence;
        if self.is_evidence {
            return Ok(now);
        }
        // The DCO lies beyond the HPA and refuses to go while there is one. Its removal moves
        // Native MAX, which may need a second lift.
        for step in [Self::lift_limit, Self::remove_dco, Self::lift_limit] {
            match step(self, link, &now) {
                Ok(false) => continue,
                Ok(true) => {}
                Err(error) => self.trouble = Some(error),
            }
            let before = std::mem::replace(&mut now, Survey::take(link)?);
            // A command can work although its answer is lost.
            self.removed |= is_limit_gone(&before, &now);
            self.largest = self.largest.max(now.largest());
            if self.trouble.is_some() {
                break;
            }
        }
        Ok(now)
    }

    fn lift_limit(&mut self, link: &mut Link, now: &Survey) -> io::Result<bool> {
        let Some(native) =
            now.disk.native_sectors.filter(|&native| native > now.disk.visible_sectors)
        else {
            return Ok(false);
        };
        if !now.identify.has_amac() {
            let lifted = set_max(link, now.identify.width(), native, false);
            // A drive that gave no answer may have obeyed.
            self.lifted_hpa |= lifted.as_ref().map_or_else(is_unanswered, |()| true);
            lifted?;
        } else if self.may_remove {
            link.require(Command::AmacSet { last_lba: native - 1 })?;
            self.removed = true;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn remove_dco(&mut self, link: &mut Link, now: &Survey) -> io::Result<bool> {
        let Some(native) =
            now.disk.native_sectors.filter(|&native| self.may_remove && native < now.largest())
        else {
            return Ok(false);
        };
        let mut restored = link.require(Command::DcoRestore);
        if restored.as_ref().is_err_and(|error| !is_unanswered(error)) && now.identify.has_hpa() {
            // Some drives count an HPA that is only lifted until the next power cycle. The kernel
            // may have lifted one before we looked, and nothing shows that it did.
            set_max(link, now.identify.width(), native, true)?;
            self.hpa_gone = true;
            restored = link.require(Command::DcoRestore);
        }
        restored?;
        (self.removed, self.hpa_gone) = (true, true);
        Ok(true)
    }

    /// What lies, or may lie, beyond the visible end of the drive as it is `now`.
    pub fn unopened(&self, now: &Survey) -> Vec<Doubt> {
        let mut doubts = now.unknowns.clone();
        let hidden = self.largest.saturating_sub(now.disk.visible_sectors);
        if hidden > 0 {
            let cause = match &self.trouble {
                _ if self.is_evidence => {
                    "opening it would change the drive's state, which --evidence rules out".into()
                }
                Some(error) => format!("{error}; a power cycle may help"),
                None if self.may_remove => {
                    "the drive kept its limit; a power cycle may help".into()
                }
                None => {
                    "opening it removes a DCO or AMAC limit for good, which `erase` does unless \
                         --keep-dco is given, and `verify` with --restore-dco"
                        .into()
                }
            };
            let first = now.disk.visible_sectors;
            doubts.push(Doubt::HiddenAreaUnopened { sectors: hidden, first, cause });
        }
        doubts
    }

    /// Whether anything was done that outlasts a power cycle.
    pub fn has_changed(&self) -> bool {
        self.removed || self.hpa_gone
    }

    /// Whether a DCO or an AMAC limit is gone for good.
    pub fn removed(&self) -> bool {
        self.removed
    }

    /// Puts the HPA back if it was lifted. Gives a limit if that did not fully work.
    pub fn put_back(&self, link: &mut Link) -> Option<DriveLimit> {
        if !self.lifted_hpa {
            return (self.hpa_gone && !self.removed).then_some(DriveLimit::HpaRemoved);
        }
        let restore = |link: &mut Link, persistent| {
            let width = link.identify()?.width();
            set_max(link, width, self.visible, persistent)
        };
        let error = restore(link, self.hpa_gone).err()?;
        let is_back = |now: Identify| now.sectors() == self.visible;
        let state = match self.hpa_gone {
            true if restore(link, false).is_ok() => "holds only until the next power cycle",
            true => "could not be set again",
            // A reset has done it.
            false if link.identify().is_ok_and(is_back) => return None,
            false => "could not be put back, and returns when the drive next loses power",
        };
        Some(DriveLimit::HpaNotRestored { sectors: self.visible, state, cause: error.to_string() })
    }
}

fn is_unanswered(error: &io::Error) -> bool {
    IoFault::of(error) == IoFault::Transport
}

/// Whether a DCO or an AMAC limit went between two surveys.
fn is_limit_gone(before: &Survey, after: &Survey) -> bool {
    let natives = before.disk.native_sectors.zip(after.disk.native_sectors);
    natives.is_some_and(|(before, after)| after > before)
        || after.identify.has_amac() && after.disk.visible_sectors > before.disk.visible_sectors
}

/// Sends READ NATIVE MAX and SET MAX as a pair. Another program's command can split a pair, and
/// an HPA made at one width cannot be changed with the other, so each is tried again.
pub fn set_max(link: &mut Link, width: Width, sectors: u64, persistent: bool) -> io::Result<()> {
    let last_lba = sectors.saturating_sub(1);
    let mut pair = |width| {
        link.require(Command::ReadNativeMax(width))?;
        link.require(Command::SetMax { width, last_lba, persistent }).map(drop)
    };
    pair(width).or_else(|_| pair(width)).or_else(|error| {
        let narrow_may_work = width == Width::Lba48 && last_lba < Width::Lba28.max_lba();
        if narrow_may_work && pair(Width::Lba28).is_ok() { Ok(()) } else { Err(error) }
    })
}
