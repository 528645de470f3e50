//! The tables in /proc: what is mounted, in any mount namespace.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::{MediumId, inquiry, sysfs};

pub struct Mount {
    number: u64,
    source: PathBuf,
    pub kind: PathBuf,
    pub folder: PathBuf,
    /// A process that sees it, if it is in another namespace than ours.
    pub process: Option<u32>,
}

impl Mount {
    fn parse(fields: &[PathBuf], process: Option<u32>) -> Option<Self> {
        let mut last = fields.iter().skip_while(|field| field.as_os_str() != "-").skip(1).cloned();
        Some(Self {
            number: sysfs::parse_number(fields.get(2)?.to_str()?)?,
            folder: fields.get(4)?.clone(),
            kind: last.next()?,
            source: last.next()?,
            process,
        })
    }

    /// Btrfs and FUSE give a made-up number, so the source counts too. In another namespace only
    /// a path in /dev means what it does here.
    pub fn is_of(&self, medium: MediumId) -> bool {
        let folder = if self.process.is_some() { "/dev" } else { "/" };
        medium == MediumId::Device(self.number)
            || self.source.starts_with(folder) && MediumId::at(&self.source) == Some(medium)
    }
}

pub fn here() -> Vec<Mount> {
    table("/proc/self/mountinfo").iter().filter_map(|row| Mount::parse(row, None)).collect()
}

/// As far as processes show them. Only an exclusive open finds a mount that none of them sees.
pub fn elsewhere() -> Vec<Mount> {
    let namespace = |process: &Path| fs::read_link(process.join("ns/mnt")).ok();
    let mut seen = BTreeSet::from_iter(namespace("/proc/self".as_ref()));
    let mut mounts = Vec::new();
    for process in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let id = process.file_name().to_str().and_then(|name| name.parse().ok());
        if id.is_some() && namespace(&process.path()).is_some_and(|it| seen.insert(it)) {
            let text = fs::read(process.path().join("mountinfo")).unwrap_or_default();
            mounts.extend(rows(&text).iter().filter_map(|row| Mount::parse(row, id)));
        }
    }
    mounts
}

/// The rows and fields of a table in /proc.
pub fn table(path: &str) -> Vec<Vec<PathBuf>> {
    rows(&inquiry::required(path.as_ref(), fs::read(path)).unwrap_or_default())
}

fn rows(text: &[u8]) -> Vec<Vec<PathBuf>> {
    let fields = |row: &[u8]| {
        row.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty()).map(unescape).collect()
    };
    text.split(|byte| *byte == b'\n').map(fields).collect()
}

/// Undoes the kernel's `\040` escapes.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut plain = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(plain).into(),
        };
        plain.push(byte);
        field = rest;
    }
}
