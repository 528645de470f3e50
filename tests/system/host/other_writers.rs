//! Another program writes behind a read-back, under any name of the target's bytes. The run does
//! not pass, or its report says that such a write could not be seen.

use std::fmt::Display;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{LoopDevice, MIB, Mount, Scratch, wait_for};

const UNSEEN: &str = "Writes by other programs";

fn blank() -> Scratch {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 32 * MIB);
    scratch
}

fn poke(name: impl Display, sector: u64) -> String {
    format!("echo data | dd of={name} bs=512 seek={sector} conv=notrunc status=none")
}

impl Scratch {
    fn verify_during(&self, target: impl Display, write: &str) -> Value {
        self.verify_around(target, || drop(self.ok(write)))
    }

    /// The report of a full read-back that was held up, once under way, while `act` ran.
    pub fn verify_around(&self, target: impl Display, act: impl FnOnce()) -> Value {
        self.ok("rm -rf state r.json*");
        let mut job = self.spawn(&format!(
            "nullproof verify {target} --mode full --rate 3M --report r.json >log 2>&1"
        ));
        wait_for("a checkpoint", || {
            assert!(job.is_running(), "{}", String::from_utf8_lossy(&self.read("log")));
            self.path("state/checkpoints").exists()
        });
        job.signal(Signal::STOP);
        act();
        job.signal(Signal::CONT);
        job.wait();
        self.json("r.json")
    }

    /// A new file system on the folder `host`. Drop the mount first.
    pub fn file_system(&self, make: &str, options: &str) -> (Mount, LoopDevice) {
        self.sparse_image("host.fs", 320 * MIB);
        self.ok(&format!("{make} host.fs"));
        let device = self.attach("host.fs", "");
        (self.mount(&format!("{options} {device}"), "host"), device)
    }

    pub fn overlay(&self) -> Mount {
        self.ok("mkdir -p host/{lower,upper,work}");
        self.mount(
            "-t overlay -o lowerdir=host/lower,upperdir=host/upper,workdir=host/work -",
            "both",
        )
    }
}

#[track_caller]
fn assert_noticed(report: &Value) {
    assert_eq!(report["verdict"], "inconclusive", "{report:#}");
    assert!(report["reasons"].to_string().contains("during the read-back"), "{report:#}");
}

#[test]
fn a_write_through_the_whole_disk_is_noticed_and_one_to_a_sibling_is_no_alarm() {
    needs!("root", "losetup", "addpart");
    let scratch = blank();
    let disk = scratch.attach("d.img", "--partscan");
    scratch.ok(&format!("addpart {disk} 1 2048 20480 && addpart {disk} 2 32768 8192"));
    let part = format!("{disk}p1");
    let report = scratch.verify_during(&part, &(poke(format!("{disk}p2"), 0) + " oflag=sync"));
    assert_eq!(report["verdict"], "passed", "{report:#}");
    assert!(report["limits"].to_string().contains("d.img, for which nothing counts"));
    assert_noticed(&scratch.verify_during(&part, &poke(&disk, 2048)));
}

#[test]
fn a_write_at_any_depth_beneath_a_loop_device_is_noticed() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 10 * MIB);
    let lower = scratch.attach("d.img", "");
    let upper = scratch.attach(&lower.to_string(), "");
    for name in [upper.to_string(), lower.to_string(), "d.img".into()] {
        let zeros = format!("dd if=/dev/zero of={name} count=1 conv=notrunc status=none");
        assert_noticed(&scratch.verify_during(&upper, &zeros));
    }
}

#[test]
fn a_loop_device_that_is_moved_over_its_file_does_not_pass() {
    needs!("root", "losetup", "python3");
    let scratch = blank();
    let device = scratch.attach("d.img", "--sizelimit 10M");
    // LOOP_GET_STATUS64 and LOOP_SET_STATUS64, with the offset in between.
    let shift = format!(
        "python3 -c \"import fcntl; f = open('{device}'); s = bytearray(232); \
         fcntl.ioctl(f, 0x4C05, s); s[26] = 1; fcntl.ioctl(f, 0x4C04, s)\""
    );
    let report = scratch.verify_during(&device, &shift);
    assert!(report["reasons"].to_string().contains("no longer maps the same"), "{report:#}");
}

#[test]
fn a_mapping_that_was_dirty_before_the_run_hides_no_write() {
    needs!("python3");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 10 * MIB);
    scratch.ok("mkfifo go done");
    let _writer = scratch.spawn(
        "python3 -c \"import mmap; f = open('d.img', 'r+b'); m = mmap.mmap(f.fileno(), 0); \
         m[0] = 0; open('ready', 'w'); open('go').read(); m[0] = 1; open('done', 'w')\"",
    );
    wait_for("the mapping", || scratch.path("ready").exists());
    let report = scratch.verify_during("d.img", "echo >go; cat done");
    if !report["limits"].to_string().contains(UNSEEN) {
        assert_noticed(&report);
    }
}

#[test]
fn what_nothing_shows_is_a_limit() {
    needs!("root", "losetup");
    let scratch = blank();
    let limits = |target: &str| {
        scratch.ok(&format!("nullproof verify {target} --json")).json()["limits"].to_string()
    };
    let _memory = scratch.mount("-t tmpfs none", "memory");
    scratch.ok("truncate -s 1M memory/d.img");
    assert!(limits("memory/d.img").contains("through a memory mapping"));

    let device = scratch.attach("d.img", "--sizelimit 1M");
    assert!(!limits(&device.to_string()).contains("iostats"));
    // A loop device would keep the setting for its next user.
    let switch = device.to_string().replace("/dev/", "/sys/block/") + "/queue/iostats";
    let off = format!("echo 0 >off && mount --bind off {switch} && nullproof verify {device}");
    let unseen = scratch.ok(&format!("unshare -m sh -c '{off} --json'")).json();
    assert!(unseen["limits"].to_string().contains(UNSEEN), "{unseen:#}");

    scratch.ok("rm d.img");
    assert!(limits(&device.to_string()).contains("its cache may have answered"));
}

#[test]
fn untrusted_times_still_show_what_they_show() {
    needs!("root", "losetup", "mkfs.ext4");
    let scratch = Scratch::new();
    let _host = scratch.file_system("mkfs.ext4 -q", "");
    let _both = scratch.overlay();
    scratch.sparse_image("both/d.img", 10 * MIB);
    let report = scratch.verify_during("both/d.img", &poke("both/d.img", 0));
    assert_noticed(&report);
    assert!(report["limits"].to_string().contains("every write on overlayfs"));
    scratch.ok("truncate -s 1T both/d.img && nullproof erase both/d.img --yes");
    scratch.ok("test $(du -m both/d.img | cut -f1) -lt 8");
}

#[test]
fn a_file_with_times_in_whole_seconds_hides_no_write() {
    needs!("root", "losetup", "mkfs.ext4");
    let scratch = Scratch::new();
    let _host = scratch.file_system("mkfs.ext4 -q -I 128", "");
    scratch.ok("sleep $(printf 0.%09d $((999999999 - 10#$(date +%N)))); sleep 0.02");
    scratch.sparse_image("host/d.img", 10 * MIB);
    assert_noticed(&scratch.verify_during("host/d.img", &poke("host/d.img", 0)));
}

#[test]
fn compressed_extents_are_read_from_the_device() {
    needs!("root", "losetup", "mkfs.btrfs");
    let scratch = Scratch::new();
    let host = scratch.file_system("mkfs.btrfs -q", "-o compress=zstd");
    scratch.ok("head -c 8M /dev/zero >host/d.img && sync -f host");
    let stat = host.1.to_string().replace("/dev/", "/sys/block/") + "/stat";
    let sectors_read = || scratch.ok(&format!("awk '{{ print $3 }}' {stat}")).stdout;
    let before = sectors_read();
    scratch.ok("nullproof verify host/d.img --json").says("bypass the cache on Btrfs");
    assert_ne!(sectors_read(), before);
}

#[test]
fn the_map_of_a_file_on_overlayfs_shows_what_is_not_yet_saved() {
    needs!("root", "losetup", "mkfs.xfs", "qemu-io");
    let scratch = Scratch::new();
    let _host = scratch.file_system("mkfs.xfs -q -m reflink=1", "");
    scratch
        .ok("mkdir host/lower && echo data >host/lower/d.img && truncate -s 8M host/lower/d.img");
    let _both = scratch.overlay();
    let _server = scratch.serve("vm=both/d.img");
    // The first write unshares a block, after which XFS keeps the second out of its map.
    scratch
        .ok("qemu-io -f raw -t unsafe -c 'write 0 4k' -c 'write 64k 4k' -c 'write -z -u 64k 4k' \
         -c 'read -P 0 64k 4k' 'nbd+unix:///vm?socket=nbd.sock'");
}

#[test]
fn a_resumed_read_back_does_not_trust_the_times_of_a_fuse_file() {
    needs!("root");
    let scratch = blank();
    let _server = scratch.serve("vm=d.img --fuse mnt");
    let mut first = scratch.spawn("nullproof verify mnt/vm/disk --mode full --rate 2M >log 2>&1");
    wait_for("a checkpoint", || scratch.path("state/checkpoints").exists());
    first.signal(Signal::INT);
    assert_eq!(first.wait(), Some(4));
    scratch.ok(&(poke("mnt/vm/disk", 0) + " conv=fsync"));
    scratch.run("nullproof verify mnt/vm/disk --resume").exits(1);
}
