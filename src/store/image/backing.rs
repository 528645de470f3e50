//! How an image names the one that shows through it.

use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::format::Format;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Backing {
    pub name: PathBuf,
    pub format: BackingFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackingFormat {
    Stated(Format),
    /// QED says only that it is not raw.
    AnyContainer,
    Unstated,
    /// QEMU reads through no differencing VHD or VHDX.
    NotFollowed,
    /// The name is no file's. Only the hypervisor's registry leads from it to one.
    ById,
}

impl Backing {
    pub fn by_id(kind: &str, id: impl Display) -> Self {
        Self { name: format!("with the {kind} {id}").into(), format: BackingFormat::ById }
    }

    /// Where it is for an image at `above`. `None` if its name is no path of this machine.
    pub fn path(&self, above: &Path) -> Option<PathBuf> {
        if self.format == BackingFormat::ById || self.has_prefix() {
            return None;
        }
        let (as_written, text) = (beside(above, &self.name), self.name.to_string_lossy());
        if !text.contains('\\') || as_written.exists() {
            return Some(as_written);
        }
        let translated = beside(above, text.replace('\\', "/").as_ref());
        (!text.starts_with('\\') && translated.exists()).then_some(translated)
    }

    pub fn is_windows_path(&self) -> bool {
        let name = self.name.as_os_str().as_bytes();
        matches!(name, [_, b':', ..]) || name.contains(&b'\\') && !self.has_prefix()
    }

    /// A colon before any slash, as in `C:\base`, `file:base` or `json:{…}`.
    fn has_prefix(&self) -> bool {
        self.name.as_os_str().as_bytes().iter().find(|byte| b":/".contains(byte)) == Some(&b':')
    }
}

pub fn beside(image: &Path, name: &Path) -> PathBuf {
    image.parent().unwrap_or(image).join(name)
}
