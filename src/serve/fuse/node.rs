//! Inode numbers, which spell out the file that they name.

use fuser::{FileType, INodeNo};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Root = 1,
    Folder,
    Disk,
    Status,
    Report,
    Control,
}

/// What each disk's folder holds.
pub const FILES: [(&str, Kind); 4] = [
    ("disk", Kind::Disk),
    ("status.json", Kind::Status),
    ("report.json", Kind::Report),
    ("control", Kind::Control),
];

impl Kind {
    pub fn file_type(self) -> FileType {
        match self {
            Self::Root | Self::Folder => FileType::Directory,
            _ => FileType::RegularFile,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    pub kind: Kind,
    /// The disk's number, which no later disk gets.
    pub disk: u32,
    /// An erase that cuts handles off makes `disk` a new file, with which they share neither
    /// cached pages nor locks. Zero for all other kinds.
    pub era: u32,
}

impl Node {
    pub const ROOT: Self = Self { kind: Kind::Root, disk: 0, era: 0 };

    pub fn number(self) -> INodeNo {
        INodeNo(u64::from(self.era) << 32 | u64::from(self.disk) << 3 | self.kind as u64)
    }

    pub fn from_number(INodeNo(number): INodeNo) -> Option<Self> {
        let mut kinds = [Kind::Root, Kind::Folder].into_iter().chain(FILES.map(|(_, kind)| kind));
        let kind = kinds.find(|kind| *kind as u64 == number & 7)?;
        Some(Self { kind, disk: number as u32 >> 3, era: (number >> 32) as u32 })
    }
}
