//! The limits of drives' own methods, states and hidden areas.

use derive_more::Display;
use strum::IntoStaticStr;

use crate::base::units;

#[derive(Clone, Debug, PartialEq, Display, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum DriveLimit {
    #[display(
        "The target takes no drive commands, so it could not be asked about hidden areas. Any \
         that it has are unknown, and were neither erased nor read."
    )]
    HiddenAreasUnasked,
    #[display(
        "The target is an image, so no drive was asked about hidden areas. If it is a copy of a \
         drive, it cannot show whether that drive hid any sectors."
    )]
    ImageHasNoDrive,
    #[display(
        "The drive reports {_0}. This method does not reach the places that it gave up, which may \
         still hold data."
    )]
    ReallocatedSectors(String),
    #[display(
        "The drive reports {_0}, and does not say how many blocks it has retired. This method \
         does not reach retired blocks, which may still hold data."
    )]
    RetiredBlocks(String),
    #[display("After the erase: {_0}")]
    RemappedInErase(Box<DriveLimit>),
    #[display("The drive was taken out of the state in which a failed SANITIZE had left it.")]
    FailedSanitizeCleared,

    // Opal.
    #[display(
        "A PSID revert was sent before the erase, and the drive reported success. A revert may \
         erase nothing, so neither the verdict nor the category rests on it."
    )]
    PsidRevert,
    #[display(
        "A PSID revert was sent before the erase. Whether the drive ran it is unknown: {_0}."
    )]
    PsidRevertUnanswered(String),
    #[display("A PSID revert was about to be sent. Whether the drive got it is unknown.")]
    PsidRevertUnknown,
    #[display("The revert also covers {_0}. Each disk has its own erase, read-back and report.")]
    SiblingsReverted(String),

    // ATA.
    #[display("The drive was unlocked for this run, and stays so until it loses power.")]
    LeftUnlocked,
    #[display("The drive still has a password, and will lock at power-on.")]
    PasswordRemains,
    #[display(
        "The drive may be self-encrypting (Opal), and could not be asked about its locks. A \
         locked one can answer reads with zeros in place of its data."
    )]
    OpalLocksUnknown,
    #[display("An interrupted run had left the HPA lifted. It was put back first.")]
    HpaFoundLifted,
    #[display("A DCO or AMAC limit was removed for good.")]
    DcoRemoved,
    #[display("A DCO or AMAC limit was removed for good, and any HPA with it.")]
    DcoAndHpaRemoved,
    #[display(
        "The limit was set to Native MAX for good, to let the DCO go. That ended any HPA that the \
         kernel had lifted."
    )]
    HpaRemoved,
    #[display("The HPA limit of {} {state}: {cause}.", units::sectors(*sectors))]
    HpaNotRestored { sectors: u64, state: &'static str, cause: String },
    #[display("A reset of the drive cut the erasing command short, so it was sent again.")]
    EraseSentAgain,
    #[display("The kernel renamed the drive from {before} to {now} in mid-run.")]
    DriveRenamed { before: String, now: String },

    // NVMe.
    #[display(
        "The drive may deallocate the blocks that it erases, and then answers reads with zeros or \
         ones without looking at the flash. Such a read-back shows unmapping, not erasure. That \
         the flash was erased is the firmware's word."
    )]
    EraseMayUnmap,
    #[display(
        "The drive answers reads of deallocated blocks with zeros or ones, without looking at the \
         flash. They show unmapping, not erasure."
    )]
    DeallocatedBlocks,
    #[display("An overwrite by the host does not reach an NVMe drive's spare and retired flash.")]
    SpareFlash,
    #[display(
        "The drive was reached over a fabric. What stands behind its controller, and any \
         snapshots or replicas there, are unknown."
    )]
    BehindFabric,
    #[display(
        "The same command also erases {_0}. Each namespace has its own read-back and report."
    )]
    SiblingsErased(String),
    #[display("This erase covers one namespace. It leaves out {_0} of the same drive.")]
    OtherNamespaces(String),
    #[display("{_0} {_1}")]
    HiddenSpace(HiddenSpace, SpaceFate),
    #[display(
        "A sector here is a block's {data} bytes of data, then {metadata} bytes of its metadata."
    )]
    SectorsHoldMetadata { data: u32, metadata: u32 },
    #[display("The blocks' protection information was neither checked nor compared.")]
    ProtectionUnchecked,
    #[display(
        "The namespace was set to fail reads of deallocated blocks (DULBE). That was turned off \
         for this run, and {}.",
        _0.as_ref().map_or("on again afterwards".into(), |it| format!("could not be turned on again: {it}"))
    )]
    DulbeTurnedOff(Option<String>),

    // SCSI.
    #[display(
        "This is {_0}. The drives behind it, with their hidden areas, and any caches, snapshots, \
         replicas and freed blocks are out of reach."
    )]
    BehindVolume(&'static str),
    #[display(
        "This is one of {_0} logical units of its drive; the others are disks of their own. \
         Capacity that MODE SELECT may have hidden was not asked for or read, because asking \
         could change them too."
    )]
    OtherLogicalUnits(u64),
    #[display(
        "Capacity that MODE SELECT may have hidden was not asked for or read, because asking \
         restores it for good. `erase` does ask, and so does `verify` with --restore-dco."
    )]
    CapacityUnasked,
    #[display(
        "The drive takes no request for its full capacity. Any capacity that it hides is unknown, \
         and was not read."
    )]
    CapacityUntold,
    #[display("MODE SELECT had hidden {}. They were restored for good.", units::sectors(*_0))]
    CapacityRestored(u64),
    #[display(
        "The drive keeps 8 bytes of protection information with each sector. They were not read."
    )]
    ProtectionUnread,
    #[display("Unlike SANITIZE, this method need not reach spare sectors or flash.")]
    SpareSectorsUnerased,
    #[display(
        "This drive may format by unmapping its sectors. Their fill then shows unmapping, not \
         erasure."
    )]
    FormatMayUnmap,
    #[display(
        "After its erase the drive refused to read {} of {} sectors that were tried until they \
         were written, so the host wrote zeros. The read-back shows those zeros. Only that \
         refusal shows the drive's own erase.",
        units::count(*refused),
        units::count(*tried)
    )]
    RewrittenByHost { refused: u64, tried: u64 },

    // eMMC.
    #[display("The sectors here are the eMMC's user area, then {_0}.")]
    AreasJoined(String),
    #[display(
        "The eMMC has locked {area} against writes {}. It is out of scope.",
        if *is_for_good { "for good" } else { "until it loses power; its boot loader may do so at each start" }
    )]
    LockedArea { area: String, is_for_good: bool },
    #[display("Linux shows no boot areas for this eMMC. Any that it has are out of scope.")]
    BootAreasNotShown,
    #[display(
        "The eMMC's replay-protected area (RPMB, {}) takes writes only with its owner's key. It is \
         out of scope, and may hold data.",
        units::bytes(*_0)
    )]
    Rpmb(u64),
    #[display("The boot area {_0} stays writable until the computer is restarted.")]
    AreaLeftWritable(String),
}

/// Space of an NVMe drive that no read can reach.
#[derive(Clone, Debug, PartialEq, Display)]
pub enum HiddenSpace {
    #[display(
        "The drive has the detached {namespaces}{}.",
        bytes.map(|bytes| format!(" ({})", units::bytes(bytes))).unwrap_or_default()
    )]
    Detached { namespaces: String, bytes: Option<u64> },
    #[display("The drive may have detached namespaces, and does not list them.")]
    Unlisted,
    #[display("The drive has {} of unallocated capacity.", units::bytes(*_0))]
    Unallocated(u64),
}

/// What a run does about such space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display)]
pub enum SpaceFate {
    #[display("A Sanitize is meant to cover that space, but it was not read back.")]
    Sanitized,
    #[display("That space was not erased and not read back, and may hold data.")]
    NotErased,
    /// The run erases nothing at all.
    #[display("That space was not read back, and may hold data.")]
    NotRead,
}
