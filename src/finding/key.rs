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
        "The key protects only what was written through a server. A sample of the file showed no \
         plain text from another program, though compressed data would not show."
    )]
    PlainTextUnseen,
    #[display(
        "The file holds plain text that another program put there, or parts that cannot be read. \
         Destroying the key does not reach those in backups and snapshots."
    )]
    PlainTextFound,
    #[display(
        "The file's blocks are given back to the host without an overwrite, and may still be \
         readable. `--method auto` overwrites them first; afterwards, only an erase of the file \
         system's device reaches them."
    )]
    BlocksNotOverwritten,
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
