//! One overwrite of a LUKS volume's headers and key slots.

use std::io;

use super::header::{KeyArea, Unfit};
use crate::base::units::{self, MIB};
use crate::base::{Error, IoFault, Obstacle, Result, text};
use crate::drive::{CommandRecord, Disk};
use crate::sanitize::{
    Attempt, Closing, EraseEnd, Leaves, Method, Offer, Sanitizer, Scope, Unlock, Visit, Watcher,
};
use crate::store::{Format, Overwritten, Sysfs};
use crate::sys::AlignedBuffer;
use crate::verify::Geometry;

const CIPHERTEXT_REMAINS: &str = "Only the LUKS headers and key slots are overwritten and read \
    back. The ciphertext remains on the disk, and so does anything that was written there \
    unencrypted or that lies outside this volume.";
const CAN_BE_UNDONE: &str = "A header backup, a snapshot or copy of the disk, or a volume key that \
    is still in some machine's memory undoes this erase. So can an old copy of a key slot that a \
    flash drive or a copy-on-write store has kept.";
const OVERWRITE_INSTEAD: &str = "leave out --method to erase all of it";

pub struct LuksAttempt<'a> {
    disk: &'a dyn Sanitizer,
    /// Never opened: the keys are not in a hidden area.
    visit: Box<dyn Visit + 'a>,
    keys: KeyArea,
    /// The end of the keys, in whole sectors.
    scope_bytes: u64,
    offer: Offer,
    written: u64,
}

impl<'a> LuksAttempt<'a> {
    pub fn new(disk: &'a dyn Sanitizer) -> Result<Self> {
        let name = text::printable(&disk.origin().location);
        if let Some(format) = disk.origin().format.filter(|format| *format != Format::Raw) {
            let cause =
                format!("{name} is a {format} image, which can keep old copies of the keys");
            return Err(Error::refused(cause, OVERWRITE_INSTEAD).because(Obstacle::Unsupported));
        }
        let visit = disk.visit(&Unlock::default())?;
        let keys = KeyArea::read(disk.sectors()).map_err(|unfit| refusal(&name, unfit))?;
        if let Some(mapping) = open_mapping(&keys.uuid) {
            return Err(Error::refused(
                format!("the LUKS volume of {name} is open as {mapping}, so its key is in memory"),
                format!("run `cryptsetup close {mapping}` first"),
            )
            .because(Obstacle::InUse));
        }
        let sector = visit.found().sector_size.into();
        let scope_bytes = keys.end.next_multiple_of(sector).min(disk.sectors().size());
        let destruction = format!(
            "Write zeros over the LUKS{} headers and key slots (the first {})",
            keys.version,
            units::bytes(scope_bytes)
        );
        let volume = format!("The volume was LUKS{}, with the UUID {}.", keys.version, keys.uuid);
        let offer = Offer {
            cancellable: true,
            limits: vec![CIPHERTEXT_REMAINS.into(), CAN_BE_UNDONE.into(), volume],
            ..Offer::new(Method::LuksKeys, Leaves::KeysGone, scope_bytes, destruction)
        };
        Ok(Self { disk, visit, keys, scope_bytes, offer, written: 0 })
    }

    /// Goes on past a write that fails, since every other part that is gone helps.
    fn overwrite(&mut self, watcher: &dyn Watcher) -> io::Result<()> {
        let zeros = AlignedBuffer::new(MIB as usize);
        let mut bad_sectors = Ok(());
        for part in self.keys.parts(self.scope_bytes) {
            for start in part.clone().step_by(zeros.len()) {
                IoFault::unless_stopped(watcher.progress(self.written, self.scope_bytes))?;
                let piece = &zeros[..(part.end - start).min(MIB) as usize];
                match self.disk.sectors().write_at(piece, start) {
                    Ok(()) => self.written += piece.len() as u64,
                    Err(error) if matches!(IoFault::of(&error), IoFault::Media { .. }) => {
                        bad_sectors = Err(error)
                    }
                    Err(error) => return Err(error),
                }
            }
            bad_sectors =
                bad_sectors.and(self.disk.sectors().flush().map_err(IoFault::of_last_flush));
        }
        bad_sectors
    }
}

/// The name under which a volume is open. That also finds one whose header is detached.
fn open_mapping(uuid: &str) -> Option<String> {
    let digits = Some(uuid.replace('-', "")).filter(|digits| !digits.is_empty())?;
    let is_it = |id: String| id.starts_with("CRYPT-LUKS") && id.split('-').nth(2) == Some(&digits);
    let mapping = Sysfs::disks().into_iter().find(|disk| disk.text("dm/uuid").is_some_and(is_it));
    mapping?.text("dm/name").as_deref().map(text::printable)
}

fn refusal(name: &str, unfit: Unfit) -> Error {
    let (what, remedy) = match unfit {
        Unfit::NotLuks => (
            "does not start with a LUKS header".into(),
            "name the partition or the detached header that does, or leave out --method to erase \
             all of it",
        ),
        Unfit::Reencrypting => (
            "is in the middle of a re-encryption, so part of it may be plain text or under a key \
             that is kept elsewhere"
                .into(),
            "finish that with `cryptsetup reencrypt --resume-only`, or leave out --method to \
             erase all of it",
        ),
        Unfit::NotEncrypted => {
            ("uses the null cipher, so its data needs no key".into(), OVERWRITE_INSTEAD)
        }
        Unfit::Requires(feature) => (
            format!(
                "uses the LUKS2 feature {feature}, which may keep keys or plain text elsewhere"
            ),
            OVERWRITE_INSTEAD,
        ),
        Unfit::Damaged(how) => (format!("has a LUKS header that {how}"), OVERWRITE_INSTEAD),
        Unfit::Unreadable(error) => (format!("cannot be read: {error}"), OVERWRITE_INSTEAD),
    };
    Error::refused(format!("{name} {what}"), remedy).because(Obstacle::Unsupported)
}

impl Visit for LuksAttempt<'_> {
    fn found(&self) -> &Disk {
        self.visit.found()
    }

    fn limits(&self) -> Vec<String> {
        self.visit.limits()
    }

    fn open(&mut self) -> io::Result<Scope> {
        Ok(Scope::whole(Geometry {
            sector_size: self.found().sector_size,
            bytes: self.scope_bytes,
        }))
    }

    fn commands(&self) -> Vec<CommandRecord> {
        self.visit.commands()
    }

    fn close(&mut self) -> Closing {
        self.visit.close()
    }
}

impl Attempt for LuksAttempt<'_> {
    fn offer(&self) -> &Offer {
        &self.offer
    }

    fn check_identity(&mut self) -> io::Result<()> {
        self.disk.store().map_or(Ok(()), |store| store.check_unchanged())?;
        match KeyArea::read(self.disk.sectors()) {
            Ok(now) if now == self.keys => Ok(()),
            Err(Unfit::Unreadable(error)) => Err(error),
            _ => Err(IoFault::Lost.error("its LUKS header has changed")),
        }
    }

    /// The header, which was read before and must be zeros after, does a witness's work.
    fn why_unwritable(&self) -> Option<&'static str> {
        Some("one would replace the header that says where the keys are")
    }

    fn erase(&mut self, watcher: &dyn Watcher) -> EraseEnd {
        self.overwrite(watcher).map_or_else(EraseEnd::Broken, |()| EraseEnd::Done)
    }

    fn overwritten(&self) -> Option<Overwritten> {
        Some(Overwritten { bytes: self.written, ..Overwritten::default() })
    }
}
