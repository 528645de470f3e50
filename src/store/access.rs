//! How a target is locked.

/// What the opener means to do, which decides how the target is locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Identity only: takes no lock and works on a target in use.
    Inspect,
    /// Reads while nobody else writes.
    Read,
    /// As `Read`, and the drive gets nothing that changes its state, not even a flush.
    Evidence,
    /// Reads and writes, alone.
    Write,
    /// As `Write`, but only to destroy the contents, for which no backing file is needed.
    Erase,
}

impl Access {
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::Erase)
    }
}
