//! What a run does not show, whatever its verdict.

use derive_more::{Display, From};
use jiff::{SignedDuration, Timestamp};
use strum::{IntoStaticStr, VariantNames};

use super::{DeviceLimit, DriveLimit, EvidenceLimit, ImageLimit, KeyLimit, StorageLimit};

/// By how much the clock of the machine that built the program may be ahead of a good one.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(5);

#[derive(Clone, Debug, PartialEq, Display, From, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Limit {
    #[from]
    #[strum(transparent)]
    Storage(StorageLimit),
    #[from]
    #[strum(transparent)]
    Image(ImageLimit),
    #[from]
    #[strum(transparent)]
    Device(DeviceLimit),
    #[from]
    #[strum(transparent)]
    Drive(DriveLimit),
    #[from]
    #[strum(transparent)]
    Copy(EvidenceLimit),
    #[from]
    #[strum(transparent)]
    Key(KeyLimit),

    // The erase.
    #[display("This erase is the host's work, not that of a drive's firmware.")]
    HostErase,
    #[display(
        "This erase is the host's work, as an emulated drive, not that of a drive's firmware."
    )]
    EmulatedErase,
    #[display("No witnesses were planted, because {_0}.")]
    NoWitnesses(&'static str),
    #[display("A sample could not judge this erase. The read-back is therefore full.")]
    FullInPlaceOfSample,
    #[display(
        "The erase left random-looking contents. The witnesses are gone and each sector was \
         compared with a fingerprint taken before, at places chosen before the erase: weaker \
         evidence than a known fill."
    )]
    JudgedByFingerprints,
    #[display(
        "Writes of {} were sent and not waited for. They may have landed, and are not counted.",
        crate::base::units::bytes(*_0)
    )]
    WritesUnanswered(u64),
    #[display(
        "This run resumes an overwrite, of which run {run} had written and flushed {flushed} by \
         {stopped}. Anything may have been written in the gap, and has then missed the earlier \
         passes. The read-back is therefore full. The witnesses and the counts are this run's alone."
    )]
    OverwriteResumed { run: String, flushed: String, stopped: String },
    #[display("The kernel still shows the disk's old partitions: {_0}.")]
    StalePartitions(String),
    #[display("The image's blocks were not freed: {_0}.")]
    BlocksNotFreed(String),

    // `luks-keys`.
    #[display(
        "Only the LUKS headers and key slots are overwritten and read back. The ciphertext \
         remains on the disk, and so does anything that was written there unencrypted or that \
         lies outside this volume."
    )]
    CiphertextRemains,
    #[display(
        "A header backup, a snapshot or copy of the disk, or a volume key that is still in some \
         machine's memory undoes this erase. So can an old copy of a key slot that a flash drive \
         or a copy-on-write store has kept."
    )]
    KeysMaySurvive,
    #[display("The volume was LUKS{version}, with the UUID {uuid}.")]
    LuksVolume { version: u16, uuid: String },
    #[display(
        "wipefs is not installed, so it is unknown whether a file system or the like was written \
         over the volume later."
    )]
    OtherSignaturesUnknown,

    // The read-back.
    #[display("This was a sample: sectors that were not read may still hold data.")]
    Sample,
    #[display(
        "The disk was treated as evidence: it was opened read-only, and got only commands that \
         read. The kernel {} it as write-protected.",
        if *is_protected { "showed" } else { "did not show" }
    )]
    Evidence { is_protected: bool },
    #[display("Reading stopped at the first residue.")]
    StoppedAtResidue,
    #[display(
        "The read-back was resumed after a gap. Only the file's times show that the disk was \
         neither written to nor swapped."
    )]
    GapShownByTimes,
    #[display(
        "The read-back was resumed after a gap. Only a sample of the part read before, taken \
         after it, shows that the disk was neither written to nor swapped."
    )]
    GapShownBySample,
    #[display(
        "The read-back was resumed after a gap, but only an address names this disk. So nothing \
         that was read before the gap counts, and all of it was read again."
    )]
    GapReadAgain,

    // Earlier runs, and the record itself.
    #[display(
        "The backing file {_0} is not erased with this image. An earlier erase, which did not \
         pass, cut the image's tie to it."
    )]
    EarlierBackingFile(String),
    #[display("An earlier erase left old blocks that this one cannot reach either. It found: {_0}")]
    EarlierOldBlocks(String),
    #[display("Of an earlier erase, which was interrupted: {_0}")]
    OfInterruptedErase(String),
    #[display(
        "The record ends at the run's last journal entry. What it sent and wrote after that, and \
         when it stopped, are unknown; the end time is that of this report."
    )]
    RecordEndsAtJournal,
    #[display(
        "The record ends at the run's last finished step. What it read and wrote after that is \
         unknown, and a write that the disk has not answered may still land."
    )]
    RecordEndsAtStep,
    #[display(
        "The host's clock was set {} by {:.0} s during the run, so the start or the end is wrong. \
         The run took {took} s.",
        if *step < 0.0 { "back" } else { "forward" },
        step.abs()
    )]
    ClockStepped { step: f64, took: u64 },
    #[display(
        "The host's clock was set back after the run began, so the start or the end is wrong."
    )]
    ClockSetBack,
    #[display(
        "The host's clock says {now:.0}, which is before this program was built, on {}. So the \
         times in the report are wrong.",
        built.strftime("%F")
    )]
    ClockBeforeBuild { now: Timestamp, built: Timestamp },
    #[display(
        "The key that was chosen, {chosen}, could no longer sign when the run ended. The state \
         folder's key signed in its place."
    )]
    OtherKeySigned { chosen: String },
}

impl Limit {
    /// A limit if the clock cannot be right in saying `now`, as when its battery is dead.
    pub fn of_clock(now: Timestamp) -> Option<Self> {
        let built = Timestamp::from_second(env!("NULLPROOF_BUILT").parse().ok()?).ok()?;
        (built.duration_since(now) > CLOCK_SKEW).then_some(Self::ClockBeforeBuild { now, built })
    }

    /// Whether the limit with this code tells of data beside the disk. That data stays there,
    /// though an erase may remove every sign of it.
    pub fn outlasts_its_run(code: &str) -> bool {
        let inherited: &str = Self::OfInterruptedErase(String::new()).into();
        code == inherited || [ImageLimit::VARIANTS, StorageLimit::VARIANTS].concat().contains(&code)
    }
}
