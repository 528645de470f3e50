//! The limits of files, block devices and remote exports.

use derive_more::Display;
use strum::{IntoStaticStr, VariantNames};

use crate::base::units;

#[derive(Clone, Debug, PartialEq, Display, IntoStaticStr, VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum StorageLimit {
    #[display("Writes by other programs during the read-back could not be seen, because {_0}.")]
    WritesUnseen(&'static str),
    #[display("Writes by other programs during the read-back could not be seen {_0}.")]
    SomeWritesUnseen(Unseen),
    #[display(
        "{_0} reaches the blocks that the image holds now, not blocks it gave up earlier (by \
         trim, truncation or a move), nor snapshots, backups or copies of it, nor what the host's \
         own disk has remapped."
    )]
    FreedBlocks(HostAction),
    #[display(
        "The image is in memory (tmpfs). {_0} does not reach pages that it gave up earlier, nor \
         copies of them in swap."
    )]
    InMemory(HostAction),
    #[display(
        "The image is on {_0}, a copy-on-write file system: each write goes to new blocks, and \
         the old data can stay on the host's disk. To reach it, erase that file system's device."
    )]
    CopyOnWrite(&'static str),
    #[display(
        "{} of the image is compressed by its file system, which writes such data anew and leaves \
         the old blocks. To reach them, erase that file system's device.",
        units::bytes(*_0)
    )]
    CompressedExtents(u64),
    #[display(
        "The file system put the overwrite in new blocks, so the old data can stay on the host's \
         disk. To reach it, erase that file system's device."
    )]
    ExtentsMoved,
    #[display(
        "The image {} a file in a lower layer of overlayfs, which keeps its data whatever is \
         written to the image. Erase that file too, by its own path and with the overlay unmounted.",
        if *is_certain { "began as" } else { "may, for all that this kernel tells, have begun as" }
    )]
    LowerLayer { is_certain: bool },
    #[display(
        "The image's data also goes through its file system's journal (data=journal or chattr +j), \
         where old copies can stay. To reach them, erase that file system's device."
    )]
    DataJournal,
    #[display(
        "The target lies on {name}, {what}, where an overwrite leaves the old data in other \
         blocks. To reach them, erase the devices beneath it."
    )]
    CopyingDevice { name: String, what: &'static str },
    #[display(
        "The image is on {_0}: what lies behind that decides where writes go and where reads come \
         from, and it may keep the old data."
    )]
    IndirectFileSystem(&'static str),
    #[display(
        "There is no direct I/O to this file here, so it was synced and its cached pages were \
         dropped before each read-back instead."
    )]
    NoDirectIo,
    #[display(
        "Direct I/O is not known to bypass the cache on {_0}, so the file was also synced and its \
         cached pages were dropped before each read. Pages that another program has mapped stay."
    )]
    DirectIoUntrusted(&'static str),
    #[display(
        "The target lies on {}, which could not be opened. So it was not locked, and its cache \
         may have answered reads in place of the medium.",
        _0.join(", ")
    )]
    BackingNotOpened(Vec<String>),
    #[display(
        "The image's extents could not be listed, so it may share some with a copy or a snapshot, \
         or have unwritten ones: {_0}."
    )]
    ExtentsUnlisted(String),
    #[display(
        "This file system does not say where the image's holes are, or is not known to be right, \
         so the overwrite fills them. The image may grow by {}.",
        units::bytes(*_0)
    )]
    HolesFilled(u64),
    #[display(
        "{} of the image is in extents shared with a reflink copy or a snapshot, which keeps its \
         data whatever is written to the image. Erasing the copies one by one reaches it only \
         with the last; erasing the file system's device reaches it at once.",
        units::bytes(*_0)
    )]
    SharedExtents(u64),
    #[display(
        "{} of the image is in unwritten extents, which read as zeros whatever their blocks hold. \
         A read-back cannot see into them; an erase fills them.",
        units::bytes(*_0)
    )]
    UnwrittenExtents(u64),
    #[display("This is one partition: the rest of {disk} is out of scope.")]
    OnePartition { disk: String },
    #[display(
        "This loop device maps {file}. Bytes of that file outside the mapping are out of scope{}.",
        if *action == HostAction::Overwrite { ", and an overwrite fills the file's holes" } else { "" }
    )]
    LoopMapping { file: String, action: HostAction },
    #[display("A read-back of this device does not reach {_0}.")]
    BeyondReadBack(Beyond),
    #[display("An erase of this device is an overwrite by the host. It does not reach {_0}.")]
    BeyondOverwrite(Beyond),
    #[display(
        "The device ends in {_0} bytes that fill no sector. Nothing can read or write them \
         through it, so they are out of scope. To reach them, erase what lies beneath the device."
    )]
    PartialSector(u64),
    #[display(
        "The target shares bytes with {}, which could not be opened. Data cached there by another \
         program could still be written to the disk.",
        _0.join(", ")
    )]
    CachesNotDropped(Vec<String>),
    #[display(
        "This is a thin volume. All of it is read, and only the blocks that hold anything but \
         zeros are overwritten, so that the pool does not fill. Blocks that the volume gave back \
         earlier, and those that a snapshot shares, keep their data in the pool."
    )]
    ThinVolume,
    #[display(
        "The remote NBD server was taken at its word. Its caches, what it does with overwritten \
         data (container files, snapshots, compression) and its other clients cannot be seen from \
         here."
    )]
    RemoteServer,
    #[display(
        "Only what the server's map shows as allocated is overwritten. Holes are read back like \
         the rest, but whatever the server's storage still keeps of them is not reached."
    )]
    RemoteHolesSkipped,
    #[display(
        "The server gives no allocation map, so every byte is written. If its storage is thin, \
         that grows to the full size of the export."
    )]
    RemoteWithoutMap,
    #[display("The server offers no flush, so writes may not have reached its medium.")]
    RemoteWithoutFlush,
    #[display(
        "The export's size is the one that the server gave on connecting. Growth since then shows \
         only if the server takes a further connection."
    )]
    RemoteSizeAsOpened,
    #[display(
        "The result is for the disk that one connection reached. Behind a load balancer, the same \
         address may also lead to other disks."
    )]
    RemoteOneConnection,
}

/// Which of other programs' writes nothing shows.
#[derive(Clone, Debug, PartialEq, Display)]
pub enum Unseen {
    #[display("if they went through {}, for which nothing counts them apart", _0.join(" or "))]
    Through(Vec<String>),
    #[display("if they went through a memory mapping, which on {_0} leaves the file's times alone")]
    Mapped(&'static str),
    #[display("for sure, because a file's times are not known to show every write on {_0}")]
    TimesUntrusted(&'static str),
    #[display("if they came from another machine, or from the host of this virtual disk")]
    Elsewhere,
}

/// The record of a read-back must not speak of an overwrite that never happened.
#[derive(Clone, Copy, Debug, PartialEq, Display)]
pub enum HostAction {
    #[display("A read-back")]
    ReadBack,
    #[display("An overwrite")]
    Overwrite,
}

/// What a kind of block device keeps out of the host's reach.
#[derive(Clone, Copy, Debug, PartialEq, Display)]
pub enum Beyond {
    #[display("spare and retired flash, or other namespaces; NVMe Sanitize does")]
    Namespace,
    #[display(
        "the rest of the devices underneath: metadata, snapshots, caches, spare members and \
         extents that were moved or freed"
    )]
    Stacked,
    #[display("snapshots, replicas or freed blocks of the storage behind this virtual disk")]
    Virtual,
    #[display("spare and retired flash, or areas that the device hides")]
    Flash,
    #[display(
        "reallocated sectors, areas that the drive hides, or a controller's caches and copies"
    )]
    Spinning,
    #[display(
        "reallocated sectors, spare and retired flash, areas that the device hides, or a \
         controller's caches and copies"
    )]
    Unknown,
}
