//! The limits of container images.

use derive_more::Display;
use strum::{IntoStaticStr, VariantNames};

use crate::base::units;

#[derive(Clone, Debug, PartialEq, Display, IntoStaticStr, VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub enum ImageLimit {
    #[display(
        "The target looked like {container} and was taken as raw bytes. Not erased and not read: \
         any of that disk's data in {elsewhere}."
    )]
    ContainerTakenAsRaw { container: &'static str, elsewhere: &'static str },
    #[display(
        "The first or last sector could not be read, so it is unknown whether the target is an \
         image that keeps data in other files."
    )]
    ContainerUnknown,
    #[display("Its header names other files, which this run leaves alone: {}.", _0.join(", "))]
    OtherFilesLeft(Vec<String>),
    #[display(
        "The target looked like one part of {whole}, and was taken by itself. Not erased and not \
         read: {other_parts}."
    )]
    PartTakenAlone { whole: String, other_parts: String },
    #[display(
        "{file} is one part of {whole}. Not erased and not read, though a guest sees them too: \
         {other_parts}. Erase each part, or merge them into one file."
    )]
    OtherParts { file: String, whole: String, other_parts: String },
    #[display(
        "The disk's descriptor cannot be read, so any snapshots and other parts that it lists are \
         not erased and not read: {_0}."
    )]
    DescriptorUnreadable(String),
    #[display(
        "The image's tables lead past the end of {_0}. If that file was cut, its rest may lie in \
         other files, which are not erased."
    )]
    CutShort(String),
    #[display(
        "{file} ends {} before its last cluster does, and a guest reads zeros there. If a copy \
         has cut it short, those bytes were not read.",
        units::bytes(*bytes)
    )]
    EndsWithinCluster { file: String, bytes: u64 },
    #[display(
        "The files beside the image could not be looked at, so it is unknown whether any of them \
         belongs to the same disk: {_0}."
    )]
    NeighboursUnknown(String),
    #[display(
        "{file} has {count} other hard link{}, and an erase destroys the data under every name.",
        if *count == 1 { "" } else { "s" }
    )]
    HardLinks { file: String, count: u64 },
    #[display(
        "The backing file {_0} is not erased with this image: it is never written, and an erased \
         image no longer refers to it."
    )]
    BackingFileNotErased(String),
    #[display(
        "The last of those backing files could not be opened, so any under it are unknown and are \
         not erased either."
    )]
    BackingChainUnknown,
    #[display("The backing file {_0} is read only where it shows through this image.")]
    BackingFileReadInPart(String),
    #[display("The erase also destroys the image's internal snapshots: {}.", _0.join(", "))]
    SnapshotsDestroyed(Vec<String>),
    #[display(
        "The image is encrypted. It is erased without its key, and the empty image that takes its \
         place is not encrypted."
    )]
    EncryptionRemoved,
    #[display(
        "Not judged: the rest of the last sector of each zstd-compressed cluster, which can hold \
         part of a cluster that was replaced."
    )]
    ZstdSlack,
    #[display(
        "Only the guest's view is read, through QEMU. Not judged: whatever else the {} of the \
         {format} container hold, such as tables, freed or replaced blocks and text. An erase \
         destroys and reads back all of it.",
        units::bytes(*file_bytes)
    )]
    GuestViewOnly { format: String, file_bytes: u64 },
}
