//! The limits of encrypted disks.

use derive_more::Display;
use strum::IntoStaticStr;

#[derive(Clone, Debug, PartialEq, Display, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum KeyLimit {
    #[display(
        "The disk's key was a file. A backup or snapshot of the key folder, or a copy in swap or in \
         a flash drive's spare blocks, would still open the old ciphertext."
    )]
    KeyWasAFile,
    #[display(
        "A copy of the disk's key may survive, since {_0}. Whoever has it can read any backup or \
         snapshot of the image."
    )]
    KeyCopyMaySurvive(KeyCopy),
    #[display(
        "The ciphertext is given back to the host without an overwrite, and a copy of its key \
         could open it. `--method auto` overwrites it first; afterwards, only an erase of the \
         file system's device reaches it."
    )]
    CiphertextNotOverwritten,
    #[display(
        "The disk's key is not destroyed, so backups and snapshots of the image stay readable. \
         `--method disk-key` destroys it."
    )]
    KeyKept,
}

/// Why overwriting a key's file may not be the end of the key.
#[derive(Clone, Copy, Debug, PartialEq, Display)]
pub enum KeyCopy {
    #[display("it was exported")]
    Exported,
    #[display("its file was copied or moved")]
    Copied,
    #[display("it lies on storage that may keep old blocks")]
    OldBlocks,
}
