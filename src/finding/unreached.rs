//! What belongs to a disk, and lies outside what a run reaches.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use strum::IntoStaticStr;

use super::{Doubt, DriveLimit, EvidenceLimit, ImageLimit, KeyLimit, Limit, StorageLimit};

/// A part of a disk that a run does not reach.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Unreached {
    /// What it is, such as `parent` or `old-blocks`. Later releases may add kinds.
    pub kind: String,
    /// The sentence that the limits or the reasons also give.
    pub detail: String,
}

/// The kinds of [`Unreached`]. A released variant keeps its name.
#[derive(Clone, Copy, Debug, PartialEq, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Part {
    /// A backing file or a parent image.
    Parent,
    /// Whatever a target that was taken as raw bytes describes.
    OtherFiles,
    /// The snapshots and further files of a disk that its descriptor lists.
    OtherParts,
    HiddenArea,
    /// An area of an eMMC that the card protects against writes.
    LockedArea,
    /// An eMMC's replay-protected memory block.
    Rpmb,
    /// Where the data lay, on storage that puts an overwrite elsewhere.
    OldBlocks,
    /// What the imager that made a copy could not read.
    NeverRead,
    /// A key that opens copies of the disk, and that outlasts the erase.
    Key,
}

impl Part {
    /// Whether a guest would see it, so that a read-back alone cannot pass without it.
    pub fn is_in_view(self) -> bool {
        match self {
            Self::Parent | Self::OtherParts | Self::NeverRead => true,
            Self::OtherFiles
            | Self::HiddenArea
            | Self::LockedArea
            | Self::Rpmb
            | Self::OldBlocks
            | Self::Key => false,
        }
    }

    pub fn described(self, detail: &impl ToString) -> Unreached {
        Unreached { kind: <&str>::from(self).into(), detail: detail.to_string() }
    }
}

impl Unreached {
    pub(crate) fn is(&self, part: Part) -> bool {
        self.kind == <&str>::from(part)
    }
}

impl Limit {
    /// The part of the disk that this limit leaves out, if it tells of one.
    pub fn part(&self) -> Option<Part> {
        use {ImageLimit as I, StorageLimit as S};
        Some(match self {
            Self::Image(I::BackingFileNotErased(_) | I::BackingChainUnknown)
            | Self::EarlierBackingFile(_) => Part::Parent,
            Self::Image(
                I::ContainerTakenAsRaw { .. }
                | I::OtherFilesLeft(_)
                | I::PartTakenAlone { .. }
                | I::EndsWithinCluster { .. },
            ) => Part::OtherFiles,
            Self::Image(I::OtherParts { .. } | I::DescriptorUnreadable(_) | I::CutShort(_)) => {
                Part::OtherParts
            }
            Self::Drive(DriveLimit::HiddenSpace(..) | DriveLimit::BootAreasNotShown) => {
                Part::HiddenArea
            }
            Self::Drive(DriveLimit::LockedArea { .. }) => Part::LockedArea,
            Self::Drive(DriveLimit::Rpmb(_)) => Part::Rpmb,
            Self::Storage(
                S::CopyOnWrite(_)
                | S::SharedExtents(_)
                | S::CompressedExtents(_)
                | S::ExtentsUnlisted(_)
                | S::ExtentsMoved
                | S::LowerLayer { .. }
                | S::DataJournal
                | S::CopyingDevice { .. },
            )
            | Self::Key(KeyLimit::BlocksNotOverwritten)
            | Self::EarlierOldBlocks(_) => Part::OldBlocks,
            Self::Key(KeyLimit::KeyCopyMaySurvive(_) | KeyLimit::KeyKept) => Part::Key,
            Self::Copy(EvidenceLimit::NeverRead { .. }) => Part::NeverRead,
            _ => return None,
        })
    }

    /// Whether it tells of blocks that an overwrite of a file would miss.
    pub fn is_of_overwriting(&self) -> bool {
        use StorageLimit::{FreedBlocks, HolesFilled, InMemory};
        matches!(self, Self::Storage(FreedBlocks(_) | InMemory(_) | HolesFilled(_)))
            || self.part() == Some(Part::OldBlocks)
    }
}

impl Doubt {
    /// The same for a doubt.
    pub fn part(&self) -> Option<Part> {
        let is_hidden = matches!(
            self,
            Self::HiddenSizeUnknown { .. }
                | Self::HiddenCapacityUnknown(_)
                | Self::HiddenAreaUnopened { .. }
        );
        is_hidden.then_some(Part::HiddenArea)
    }
}
