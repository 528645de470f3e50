//! What could not be seen. Any one rules out a pass.

use derive_more::Display;
use strum::IntoStaticStr;

use super::{HiddenSpace, Place};
use crate::base::units;
use crate::wire::ata::Password;

pub const SHADOWED: &str = "the drive is a self-encrypting (Opal) drive that shows a boot image and \
    zeros in place of its data";

#[derive(Clone, Debug, PartialEq, Display, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Doubt {
    // The erase.
    #[display("The erase was called off, and destroyed nothing: {_0}.")]
    EraseCalledOff(String),
    #[display("The PSID revert may have destroyed data, but no erase followed it: {_0}.")]
    NoEraseAfterRevert(String),
    #[display("The erase was interrupted before it ended.")]
    EraseInterrupted,
    #[display("The target was lost during the erase: {_0}.")]
    LostInErase(String),
    #[display("How the erase ended is unknown: {_0}.")]
    EraseEndUnknown(String),
    #[display("The disk could not be flushed {when}: {cause}.")]
    FlushFailed { when: &'static str, cause: String },
    #[display(
        "The temporary password \"{}\" may still be set: {_0}. Run `nullproof recover`, after a \
         power cycle if need be.",
        Password::TEMPORARY_TEXT
    )]
    TemporaryPasswordLeft(String),
    #[display("The category {_0} was required, and what the run then found does not earn it.")]
    CategoryMissed(String),
    #[display("The drive stays unusable until {_0} succeeds.")]
    DriveUnusable(&'static str),
    #[display("Writing the zeros that make the drive readable was interrupted.")]
    RewriteInterrupted,
    #[display("The zeros that make the drive readable could not be written: {_0}.")]
    RewriteFailed(String),

    // The witnesses.
    #[display("Planting was cut short, after witnesses had replaced up to {}.", units::sectors(*_0))]
    PlantingCutShort(u64),
    #[display("The witnesses may not have reached the medium: {_0}.")]
    WitnessesUnflushed(String),
    #[display(
        "{dropped} of {written} witnesses were accepted but did not read back, so the disk's \
         answers cannot be trusted."
    )]
    WitnessesDropped { dropped: usize, written: usize },
    #[display(
        "{_0} gives this disk's serial and World Wide Name, but holds other data. It is another \
         disk, and was not erased. Erase the two one after the other, with the other unplugged."
    )]
    TwinNotErased(String),
    #[display("No witness could be written and read back before the erase.")]
    WitnessesUnwritable,
    #[display(
        "LBA {lba} returned what was written to LBA {probe}: the disk wraps around, so its \
         capacity is fake and its answers cannot be trusted."
    )]
    FakeCapacity { lba: u64, probe: u64 },
    #[display("{unread} of {planted} witnesses could not be read back.")]
    WitnessesUnreadable { unread: u64, planted: u64 },
    #[display("{unread} of {planted} witnesses were not read back, after the stop.")]
    WitnessesUnread { unread: u64, planted: u64 },
    #[display("The metadata of {kept} of {planted} witnesses survived the erase.")]
    MetadataSurvived { kept: usize, planted: usize },

    // Hidden areas.
    #[display("The size of {area} is unknown: {cause}.")]
    HiddenSizeUnknown { area: &'static str, cause: String },
    #[display("Whether the drive hides capacity is unknown: {_0}.")]
    HiddenCapacityUnknown(String),
    #[display(
        "A hidden area of {} from LBA {first} was not opened or read: {cause}.",
        units::sectors(*sectors)
    )]
    HiddenAreaUnopened { sectors: u64, first: u64, cause: String },
    #[display(
        "{space} That space was not {missed}: attach it with `nvme attach-ns`, and name it too."
    )]
    DetachedNamespace { space: HiddenSpace, missed: &'static str },
    #[display("The eMMC's locked area {_0} did not read as blank.")]
    LockedAreaNotBlank(String),
    #[display("At the end, {SHADOWED}.")]
    OpalShadow,

    // The read-back.
    #[display("The read-back could not start: {_0}.")]
    ReadBackNotStarted(String),
    #[display("Not all that a guest would see was read. {_0}")]
    PartUnread(String),
    #[display("The read-back was interrupted before it ended.")]
    ReadBackInterrupted,
    #[display("The target was lost during the read-back: {_0}.")]
    LostInReadBack(String),
    #[display("Could not read {_0}.")]
    UnreadableSectors(Place),
    #[display(
        "Sectors that cannot be read back cannot be shown to be cleared. If they stay so, destroy \
         the disk physically."
    )]
    UnreadableUncleared,
    #[display(
        "What was unreadable before the erase now reads well ({_0}). But it looks random, and \
         without the old contents to compare with, it cannot be shown to have changed. Erase the \
         disk again."
    )]
    UncomparedSectors(Place),
    #[display("Could not read {} of the image's allocated data.", units::bytes(*_0))]
    UnreadableData(u64),
    #[display("Could not read {} beyond the sample's plan, such as the places of labels.", units::sectors(*_0))]
    UnreadableBeyondPlan(u64),
    #[display("The container file could not be read back: {_0}.")]
    UnreadableContainer(String),
    #[display(
        "Encrypted data looks just like a random pass, so random contents cannot prove an erase."
    )]
    RandomContents,
    #[display("The part that was read before the gap could not be sampled again.")]
    GapNotSampled,
    #[display(
        "The set stores the {digest} {stored}, and its disk gives {found}. It is not what the \
         imager read."
    )]
    StoredHashDiffers { digest: String, stored: String, found: String },

    // Other hands.
    #[display("A client wrote to the disk during the read-back.")]
    ClientWrote,
    #[display("The file's times show that something changed it during the read-back.")]
    FileChanged,
    #[display("Another program wrote to the device during the read-back.")]
    ProgramWrote,
    #[display("Whether another program wrote during the read-back could not be checked: {_0}.")]
    WritesUnchecked(String),
    #[display("The target changed during the run: {_0}.")]
    TargetChanged(String),
    #[display("The run was stopped before it had checked that the target is unchanged.")]
    StoppedBeforeLastCheck,

    // The run as a whole.
    #[display("Erase {_0} was interrupted; this report was made from its journal.")]
    MadeFromJournal(String),
    #[display(
        "The run was stopped while the disk did not answer, and did not wait for it. Run `nullproof recover` once it answers again."
    )]
    DiskHung,
    #[display("The report could not be stored: {_0}.")]
    NotStored(String),
}

impl Doubt {
    /// Whether the read-back was cut short, so that a later one could go on from there.
    pub fn ends_reading(&self) -> bool {
        matches!(self, Self::ReadBackInterrupted | Self::LostInReadBack(_))
    }
}
