//! Puts the two disks of a trial on a [`Medium`]: as files on ext4, or bare for a guest.

use std::collections::HashMap;
use std::os::unix::net::UnixListener;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::kinds::Kind;
use super::medium::{Layout, MARKED_DISKS, Medium, SECTORS, find_sectors, first_sector};
use crate::support::{Mount, Process, Scratch, wait_for};

pub const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/contract");

/// The file system of a kind, and where the disk's first sector is in its file.
fn template(kind: &Kind) -> (Layout, usize) {
    static MADE: LazyLock<Mutex<HashMap<&str, (Layout, usize)>>> = LazyLock::new(Mutex::default);
    let make = || {
        let scratch = Scratch::new();
        for (name, marks) in ["disk", "other"].into_iter().zip(&*MARKED_DISKS) {
            scratch.write("plain", marks);
            let pack = format!("name={name} scripts='{SCRIPTS}'; {}", kind.pack);
            scratch.ok(&format!("{pack} && mkdir -p fs && mv $name.* fs"));
        }
        scratch
            .ok("mke2fs -q -t ext4 -b 4096 -O ^has_journal -E lazy_itable_init=0 -d fs ext4 16M");
        let bytes = scratch.read("ext4");
        let [disk, other] = ["disk", "other"].map(|name| find_sectors(&bytes, name));
        let offset = first_sector(&scratch.read("fs/disk.img")) * 512;
        (Layout { bytes, disk, other }, offset)
    };
    MADE.lock().entry(kind.name).or_insert_with(make).clone()
}

/// Where the medium is served.
pub const SOCKET: &str = "medium.sock";

pub struct Storage {
    pub medium: Arc<Medium>,
    /// Where the disk's first sector is in `disk.img`. The others follow it in order.
    pub offset: usize,
    _mounts: Option<(Mount, Mount, Process)>,
    pub scratch: Scratch,
}

impl Storage {
    fn serve(layout: Layout, clients: usize) -> Self {
        let (scratch, medium) = (Scratch::new(), Arc::new(Medium::new(layout)));
        let listener = UnixListener::bind(scratch.path(SOCKET)).unwrap();
        for _ in 0..clients {
            let (listener, medium) = (listener.try_clone().unwrap(), medium.clone());
            std::thread::spawn(move || medium.serve(listener.accept()?.0));
        }
        Self { medium, offset: 0, _mounts: None, scratch }
    }

    /// The two disks one after the other, for QEMU to connect to.
    pub fn bare(kind: &Kind) -> Self {
        let (mut disk, other) = (Vec::from_iter(0..SECTORS), Vec::from_iter(SECTORS..2 * SECTORS));
        // QEMU keeps an eMMC's boot areas before its user area.
        disk.rotate_left(kind.hidden_sectors);
        Self::serve(
            Layout { bytes: vec![0; 2 * SECTORS * 512], disk, other },
            2 * kind.devices.len(),
        )
    }

    /// The folder `fs`, with the files `disk.img` and `other.img`.
    pub fn with_files(kind: &Kind) -> Self {
        let (layout, offset) = template(kind);
        let Self { medium, scratch, .. } = Self::serve(layout, 1);
        scratch.write("medium", "");
        let nbdfuse =
            scratch.spawn(&format!("nbdfuse -P mounted.pid medium --unix {SOCKET} 2>nbdfuse.log"));
        let fuse = Mount(scratch.path("medium"));
        wait_for("nbdfuse", || scratch.path("mounted.pid").exists());
        // The device goes when it is unmounted. Direct I/O leaves no cache above the medium.
        let device = scratch.attach("medium", "--direct-io=on");
        let fs = scratch.mount(&format!("-t ext4 -o noatime {device}"), "fs");
        Self { medium, offset, _mounts: Some((fs, fuse, nbdfuse)), scratch }
    }
}
