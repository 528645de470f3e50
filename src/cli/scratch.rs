//! The scratch images of `demo` and `selftest`, and a look at them that owes nothing to the read-back.

use std::io;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

/// It has no zero byte, so that every byte that is left of it counts.
pub const SECRET: &[u8; 32] = b"payroll, not for the next owner\n";
pub const NEEDS_ROOM: &str = "set TMPDIR to a folder that you can write to, with 100 MiB free";

/// A folder that goes when this is dropped.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new(purpose: &str) -> io::Result<Self> {
        // A rescue system may have no /tmp.
        let parent = Some(std::env::temp_dir()).filter(|it| it.is_dir());
        let prefix = format!("nullproof-{purpose}-");
        tempfile::Builder::new().prefix(&prefix).tempdir_in(parent.unwrap_or(".".into())).map(Self)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn image(&self, name: &str, contents: &[u8]) -> io::Result<PathBuf> {
        let path = self.path(name);
        std::fs::write(&path, contents).map(|()| path)
    }

    pub fn image_of_secrets(&self, name: &str, bytes: u64) -> io::Result<PathBuf> {
        self.image(name, &SECRET.repeat(bytes as usize / SECRET.len()))
    }
}

/// How many bytes of the file are not zero.
pub fn bytes_left(image: &Path) -> io::Result<u64> {
    Ok(std::fs::read(image)?.iter().filter(|&&byte| byte != 0).count() as u64)
}
