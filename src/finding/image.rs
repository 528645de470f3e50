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
