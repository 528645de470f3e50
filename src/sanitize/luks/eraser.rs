//! One overwrite of a LUKS volume's headers and key slots.

use std::io;

use super::header::{KeyArea, Unfit};
use super::signatures;
use crate::base::units::{self, MIB};
use crate::base::{Error, IoFault, Obstacle, Result, text};
use crate::finding::Limit;
use crate::sanitize::{EraseEnd, Eraser, Medium, Method, Offer, Session, Unlock, Watcher};
use crate::store::blocks::pieces;
use crate::store::device::inquiry;
use crate::store::{Contents, Format, Overwrite, Sysfs};

const OVERWRITE_INSTEAD: &str = "leave out --method to erase all of it";

struct LuksEraser<'a> {
    disk: &'a dyn Medium,
    session: Box<dyn Session + 'a>,
    keys: KeyArea,
    /// The end of the keys, in whole sectors.
    scope_bytes: u64,
}

pub fn eraser(disk: &dyn Medium) -> Result<(Offer, Box<dyn Eraser + '_>)> {
    let origin = disk.store().origin();
    let name = text::printable(&origin.location);
    if let Some(format) = origin.format.filter(|format| *format != Format::Raw) {
        let cause = format!(
            "{name} is an image of the format {format}, which can keep old copies of the keys"
        );
        return Err(Error::refused(cause, OVERWRITE_INSTEAD).because(Obstacle::Unsupported));
    }
    let session = disk.session(&Unlock::default())?;
    let keys = KeyArea::read(disk.sectors());
    // Another signature is also the better account of a damaged header.
    let is_luks = matches!(keys, Ok(_) | Err(Unfit::Damaged(_)));
    let unknown = if is_luks { check_only_luks(disk, &name)? } else { None };
    let keys = keys.map_err(|unfit| refusal(&name, unfit))?;
    let mapping = inquiry::checked(|| open_mapping(&keys.uuid)).map_err(|error| {
        let cause = format!("cannot tell whether the LUKS volume of {name} is open: {error}");
        Error::refused(cause, format!("mount sysfs on /sys, or {OVERWRITE_INSTEAD}"))
    })?;
    if let Some(mapping) = mapping {
        return Err(Error::refused(
            format!("the LUKS volume of {name} is open as {mapping}, so its key is in memory"),
            format!("run `cryptsetup close {mapping}` first"),
        )
        .because(Obstacle::InUse));
    }
    let sector = session.found().sector_size.into();
    let scope_bytes = keys.end.next_multiple_of(sector).min(disk.sectors().size());
    let destruction = format!(
        "Write zeros over the LUKS{} headers and key slots (the first {})",
        keys.version,
        units::bytes(scope_bytes)
    );
    let volume = Limit::LuksVolume { version: keys.version, uuid: keys.uuid.clone() };
    let offer = Offer {
        cancellable: true,
        limits: [Limit::CiphertextRemains, Limit::KeysMaySurvive, volume]
            .into_iter()
            .chain(unknown)
            .collect(),
        ..Offer::new(Method::LuksKeys, session.found(), scope_bytes, destruction)
    };
    Ok((offer, Box::new(LuksEraser { disk, session, keys, scope_bytes })))
}

/// Refuses a disk that something else has claimed too. Gives a limit if that cannot be told.
fn check_only_luks(disk: &dyn Medium, name: &str) -> Result<Option<Limit>> {
    let cause = match signatures::others(disk.sectors()) {
        Ok(None) => return Ok(Some(Limit::OtherSignaturesUnknown)),
        Ok(Some(others)) if others.is_empty() => return Ok(None),
        Ok(Some(others)) => format!(
            "{name} has other signatures beside its LUKS header ({}), so it may hold data that the \
             keys do not protect",
            others.join(", ")
        ),
        Err(error) => format!("cannot tell whether {name} holds only a LUKS volume: {error}"),
    };
    Err(Error::refused(cause, OVERWRITE_INSTEAD).because(Obstacle::Unsupported))
}

impl LuksEraser<'_> {
    /// Goes on past a part that is sick, since every other part that is gone helps.
    fn overwrite(&self, watcher: &dyn Watcher) -> io::Result<()> {
        let (sectors, log) = (self.disk.sectors(), self.disk.store().overwrite_log());
        let (total, mut written, mut flushed) = (self.scope_bytes, Ok(()), Ok(()));
        for part in self.keys.parts(total) {
            let overwrite = Overwrite {
                contents: Contents::Zeros,
                total: part.end - part.start,
                in_flight: 1,
                progress: &|_, _| watcher.progress(log.read().bytes, total),
                write: &|zeros, offset| sectors.write_at(zeros, offset),
                log,
            };
            let runs = Box::new(pieces(part, MIB).map(Ok));
            match overwrite.run_in_sectors(self.session.found().sector_size, runs) {
                Err(error) if !IoFault::of(&error).is_sickness() => return Err(error),
                ended => written = written.and(ended),
            }
            flushed = flushed.and(sectors.flush().map_err(IoFault::of_last_flush));
        }
        written.and(flushed)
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

impl Eraser for LuksEraser<'_> {
    fn session(&self) -> &dyn Session {
        &*self.session
    }

    fn session_mut(&mut self) -> &mut dyn Session {
        &mut *self.session
    }

    fn check_identity(&mut self) -> io::Result<()> {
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
}
