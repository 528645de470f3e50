//! What sysfs knows about a block device.

use std::ffi::OsString;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{major, makedev, minor};

use super::inquiry;

const SYSFS_MAGIC: u32 = 0x6265_6572;
/// Sysfs and the device mapper count in these, whatever the sector size.
pub const UNIT: u64 = 512;

/// A block device's folder in sysfs. A read that fails gives nothing, except to [`inquiry`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sysfs(PathBuf);

impl Sysfs {
    /// Without sysfs the result has no attributes.
    pub fn of(number: u64) -> Self {
        Self::at(format!("/sys/dev/block/{}:{}", major(number), minor(number)).into())
    }

    pub fn at(folder: PathBuf) -> Self {
        Self(inquiry::optional(&folder, fs::canonicalize(&folder)).unwrap_or(folder))
    }

    /// Every whole device.
    pub fn disks() -> Vec<Self> {
        let (disks, folder) = (Self("/sys".into()).entries("block"), Path::new("/sys/block"));
        let is_sysfs =
            || rustix::fs::statfs(folder).is_ok_and(|it| it.f_type as u32 == SYSFS_MAGIC);
        if disks.is_empty() && !is_sysfs() {
            inquiry::required::<()>(folder, Err(io::Error::other("sysfs is not mounted there")));
        }
        disks.iter().for_each(|disk| disk.check_listed_in(folder));
        disks
    }

    /// The kernel takes a device off its lists before it removes the device's folder. So one that
    /// is listed and has no size is hidden from us, as a container may have it.
    fn check_listed_in(&self, list: &Path) {
        let link = list.join(self.name());
        if !self.has("size") && link.is_symlink() && !link.join("size").exists() {
            inquiry::required::<()>(&link, Err(io::Error::other("its folder is hidden")));
        }
    }

    fn devices(&self, list: &str) -> Vec<Self> {
        let devices = self.entries(list);
        devices.iter().for_each(|device| device.check_listed_in(&self.0.join(list)));
        devices
    }

    pub fn folder(&self) -> &Path {
        &self.0
    }

    pub fn name(&self) -> String {
        self.0.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    pub fn node(&self) -> PathBuf {
        Path::new("/dev").join(self.name().replace('!', "/"))
    }

    pub fn number(&self) -> Option<u64> {
        parse_number(&self.text("dev")?)
    }

    pub fn bytes(&self, attribute: &str) -> Option<Vec<u8>> {
        let path = self.0.join(attribute);
        match fs::read(&path) {
            // So a driver says that this device has none.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP)) => {
                None
            }
            read => inquiry::optional(&path, read),
        }
    }

    /// An attribute, trimmed, unless it is missing or blank.
    pub fn text(&self, attribute: &str) -> Option<String> {
        trimmed(&self.bytes(attribute)?)
    }

    pub fn integer(&self, attribute: &str) -> Option<u64> {
        self.text(attribute)?.parse().ok()
    }

    /// The size in whole logical sectors, as the kernel knows it.
    pub fn size_bytes(&self) -> u64 {
        let size = self.integer("size").unwrap_or(0).saturating_mul(UNIT);
        size - size % self.disk().integer("queue/logical_block_size").unwrap_or(1).max(1)
    }

    /// Sectors written or discarded since the device appeared.
    pub fn sectors_changed(&self) -> Option<u64> {
        let stat = self.text("stat")?;
        let field = |index| stat.split_whitespace().nth(index)?.parse::<u64>().ok();
        Some(field(6)? + field(13).unwrap_or(0))
    }

    pub fn is_on_usb(&self) -> bool {
        let is_bus =
            |name: &str| name.strip_prefix("usb").is_some_and(|n| n.parse::<u32>().is_ok());
        self.0.iter().filter_map(|name| name.to_str()).any(is_bus)
    }

    pub fn flag(&self, attribute: &str) -> Option<bool> {
        self.text(attribute).map(|text| text != "0")
    }

    pub fn is_partition(&self) -> bool {
        self.has("partition")
    }

    /// The disk that a partition is part of, or else the device itself.
    pub fn disk(&self) -> Self {
        let parent = self.0.parent().filter(|_| self.is_partition());
        Self(parent.unwrap_or(&self.0).to_owned())
    }

    pub fn partitions(&self) -> Vec<Self> {
        let children = self.entries(".").into_iter();
        children.filter(|child| child.0.parent() == Some(&self.0) && child.is_partition()).collect()
    }

    /// The devices built on top of this one.
    pub fn holders(&self) -> Vec<Self> {
        self.devices("holders")
    }

    /// The devices that this one is built on.
    pub fn members(&self) -> Vec<Self> {
        self.devices("slaves")
    }

    pub fn is_scsi(&self) -> bool {
        self.has("device/scsi_device")
    }

    /// The folder of the device whose logical unit a SCSI disk is: TARGET/UNIT/block/DISK.
    pub fn scsi_target(&self) -> Option<&Path> {
        self.0.ancestors().nth(3)
    }

    /// The path of a loop device's backing file, which may no longer lead to it.
    pub fn backing_path(&self) -> Option<PathBuf> {
        let mut path = self.bytes("loop/backing_file")?;
        path.pop_if(|last| *last == b'\n');
        Some(OsString::from_vec(path).into())
    }

    pub fn has(&self, entry: &str) -> bool {
        let path = self.0.join(entry);
        inquiry::optional(&path, fs::metadata(&path)).is_some()
    }

    pub fn entries(&self, folder: &str) -> Vec<Self> {
        let path = self.0.join(folder);
        let listed = fs::read_dir(&path)
            .and_then(|entries| entries.map(|entry| Ok(Self::at(entry?.path()))).collect());
        inquiry::optional(&path, listed).unwrap_or_default()
    }
}

/// Parses `MAJOR:MINOR`.
pub fn parse_number(text: &str) -> Option<u64> {
    let (major, minor) = text.split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
}

/// `bytes` as text without padding, unless nothing is left.
pub fn trimmed(bytes: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(bytes);
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\0');
    (!text.is_empty()).then(|| text.to_owned())
}
