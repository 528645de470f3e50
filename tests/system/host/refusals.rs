//! Targets that must be turned down: exit 3, the cause, and not a byte changed.

use std::fmt::Display;

use crate::support::{MIB, Process, Scratch, wait_for};

impl Scratch {
    /// Asserts that `erase` refuses `arguments` for `cause` and leaves the file `bytes` alone.
    #[track_caller]
    pub fn erase_is_refused(&self, arguments: impl Display, bytes: &str, cause: &str) {
        let before = self.read(bytes);
        self.run(&format!("nullproof erase {arguments} --yes")).exits(3).says(cause);
        assert!(self.read(bytes) == before, "{bytes} changed");
    }

    /// The same, and `verify` refuses too.
    #[track_caller]
    pub fn is_refused(&self, arguments: impl Display, bytes: &str, cause: &str) {
        self.erase_is_refused(&arguments, bytes, cause);
        self.run(&format!("nullproof verify {arguments}")).exits(3).says(cause);
    }

    /// Exports an image on `remote.sock`, and returns once qemu-nbd has it open.
    pub fn qemu_nbd(&self, arguments: &str) -> Process {
        self.nbd_server(&format!("qemu-nbd -t -k $PWD/remote.sock --pid-file ready {arguments}"))
    }

    /// Starts a server that writes the file `ready` when it listens.
    pub fn nbd_server(&self, line: &str) -> Process {
        self.ok("rm -f ready remote.sock");
        let mut server = self.spawn(&format!("{line} 2>>remote.log"));
        wait_for("the NBD server", || {
            assert!(server.is_running(), "{}", String::from_utf8_lossy(&self.read("remote.log")));
            self.path("ready").exists()
        });
        server
    }
}

fn with_disk() -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("disk", 4 * MIB);
    scratch
}

/// Runs a command line when dropped.
struct Undo<'a>(&'a Scratch, String);

impl Drop for Undo<'_> {
    fn drop(&mut self) {
        self.0.run(&self.1);
    }
}

#[test]
fn what_is_no_disk_is_refused() {
    let scratch = with_disk();
    scratch.ok("mkdir folder && mkfifo fifo && touch empty && ln -s nowhere dangling");
    let _socket = std::os::unix::net::UnixListener::bind(scratch.path("socket")).unwrap();
    for (target, cause) in [
        ("folder", "is a directory"),
        ("fifo", "is a FIFO"),
        ("socket", "is a socket"),
        ("empty", "is empty"),
        ("missing", "does not exist"),
        ("dangling", "does not exist"),
    ] {
        scratch.is_refused(target, "empty", cause);
    }
    assert!(!scratch.path("missing").exists() && !scratch.path("nowhere").exists());
}

#[test]
fn a_character_device_is_refused() {
    needs!("root");
    let scratch = with_disk();
    scratch.ok("mknod null c 1 3");
    scratch.is_refused("null", "disk", "is a character device");
}

#[test]
fn an_image_without_permission_is_refused() {
    needs!("root", "setpriv");
    let scratch = with_disk();
    let erase = "setpriv --bounding-set -dac_override nullproof erase disk --yes";
    scratch.run(&format!("chmod 444 disk && {erase}")).exits(3).says("Permission denied");
    assert_eq!(scratch.markers_in("disk"), 8192);
}

#[test]
fn an_image_that_qemu_has_open_is_refused_though_readers_share() {
    needs!("qemu-nbd");
    let scratch = with_disk();
    let writer = scratch.qemu_nbd("-f raw disk");
    scratch.is_refused("disk", "disk", "locked by qemu-nbd");
    scratch.ok("nullproof inspect disk");
    drop(writer);
    let _reader = scratch.qemu_nbd("-f raw --read-only disk");
    scratch.erase_is_refused("disk", "disk", "locked by qemu-nbd");
    scratch.run("nullproof verify disk").exits(1);
}

#[test]
fn an_image_that_we_have_open_is_refused_by_qemu_and_by_us() {
    needs!("qemu-io", "flock");
    let scratch = with_disk();
    let write = "qemu-io -f raw -c 'write 0 512' disk";
    let server = scratch.serve("disk");
    scratch.is_refused("disk", "disk", "locked by nullproof");
    scratch.run(write).exits(1).says("lock");
    scratch.run("flock -n -s disk true").exits(1);
    drop(server);
    let _server = scratch.serve("disk --read-only");
    scratch.run(write).exits(1).says("lock");
    scratch.ok("qemu-io -r -f raw -c 'read 0 512' disk");
}

#[test]
fn an_image_behind_a_loop_device_is_refused_under_any_name() {
    needs!("root", "losetup");
    let scratch = with_disk();
    let device = scratch.attach("disk", "");
    scratch.ok("ln disk other && rm disk");
    scratch.is_refused("other", "other", &format!("attached to the loop device {device}"));
}

#[test]
fn a_loop_device_is_refused_while_anyone_else_uses_its_bytes() {
    needs!("root", "losetup", "qemu-nbd");
    let scratch = with_disk();
    let device = scratch.attach("disk", "");
    for other in ["disk".to_owned(), device.to_string()] {
        let qemu = scratch.qemu_nbd(&format!("-f raw {other}"));
        scratch.is_refused(&device, "disk", "locked by qemu-nbd");
        drop(qemu);
    }
    let above = scratch.attach(&device.to_string(), "");
    scratch.is_refused(&device, "disk", &format!("attached to the loop device {above}"));
    drop(above);
    let beside = scratch.attach("disk", "");
    scratch.is_refused(&beside, "disk", &format!("attached to the loop device {device}"));
}

#[test]
fn a_device_that_is_held_exclusively_is_refused() {
    use std::os::unix::fs::OpenOptionsExt;
    needs!("root", "losetup");
    let scratch = with_disk();
    let device = scratch.attach("disk", "");
    let mut options = std::fs::File::options();
    let _held = options.read(true).custom_flags(libc::O_EXCL).open(device.to_string()).unwrap();
    scratch.is_refused(&device, "disk", "in use by");
}

#[test]
fn a_mounted_device_is_refused() {
    needs!("root", "losetup", "mkfs.ext4");
    let scratch = with_disk();
    scratch.ok("mkfs.ext4 -q disk");
    let device = scratch.attach("disk", "");
    let mount = scratch.mount(&format!("-o ro {device}"), "mnt");
    scratch.is_refused(&device, "disk", &format!("mounted on {}", mount.0.display()));
}

#[test]
fn a_mounted_partition_protects_its_disk_but_not_its_neighbour() {
    needs!("root", "losetup", "mkfs.ext4", "addpart");
    let scratch = with_disk();
    let device = scratch.attach("disk", "--partscan");
    scratch.ok(&format!("addpart {device} 1 2048 4096 && addpart {device} 2 6144 2048"));
    scratch.ok(&format!("mkfs.ext4 -q -F {device}p1"));
    let _mount = scratch.mount(&format!("-o ro {device}p1"), "mnt");
    scratch.is_refused(&device, "disk", &format!("{device}p1 is mounted on"));
    let before = scratch.read("disk");
    scratch.ok(&format!("nullproof erase {device}p2 --yes --json")).says("one partition");
    assert!(scratch.read("disk") == [&before[..3 << 20], &[0; 1 << 20]].concat());
}

#[test]
fn active_swap_is_refused() {
    needs!("root", "losetup", "mkswap", "swapon");
    let scratch = with_disk();
    scratch.ok("chmod 600 disk && mkswap -q disk && cp disk 'swap file'");
    let device = scratch.attach("disk", "");
    for (area, bytes) in [(device.to_string(), "disk"), ("'swap file'".into(), "swap file")] {
        let _off = Undo(&scratch, format!("swapoff {area}"));
        scratch.ok(&format!("swapon {area}"));
        scratch.is_refused(area, bytes, "is active swap");
    }
}

#[test]
fn a_read_only_device_can_be_verified_but_not_erased() {
    needs!("root", "losetup");
    let scratch = with_disk();
    let device = scratch.attach("disk", "--read-only");
    scratch.erase_is_refused(&device, "disk", "read-only device");
    scratch.run(&format!("nullproof verify {device}")).exits(1);
}

#[test]
fn other_containers_are_refused_by_name_or_erased_with_a_remark() {
    needs!("qemu-img");
    for (options, name) in [
        ("vmdk", "a VMDK image"),
        ("vmdk -o subformat=monolithicFlat", "a VMDK descriptor"),
        ("vpc", "a VHD image"),
        ("vpc -o subformat=fixed", "a VHD image"),
        ("vhdx", "a VHDX image"),
        ("vdi", "a VDI image"),
        ("qed", "a QED image"),
        ("qcow", "a qcow (version 1) image"),
        ("parallels", "a Parallels image"),
        ("qcow2", "a qcow2 image"),
    ] {
        let scratch = Scratch::new();
        scratch.ok(&format!("qemu-img create -f {options} disk 1M"));
        scratch.is_refused("disk", "disk", &format!("looks like {name}"));
        let report = scratch.ok("nullproof erase disk --format raw --yes --json").json();
        assert!(report["limits"].to_string().contains(&format!("looked like {name}")));
        assert!(scratch.is_all_zeros("disk"));
    }
}

#[test]
fn an_evidence_file_is_refused_by_name() {
    let scratch = with_disk();
    scratch.patch("disk", 0, b"EVF\x09\x0D\x0A\xFF\0");
    scratch.is_refused("disk", "disk", "E01");
    assert!(!scratch.run("nullproof verify disk").says("--format ewf").stderr.contains("qemu"));
}

#[test]
fn a_device_is_raw_whatever_header_it_holds() {
    needs!("root", "losetup");
    let scratch = with_disk();
    scratch.patch("disk", 0, b"QFI\xFB\0\0\0\x03");
    let device = scratch.attach("disk", "");
    scratch.is_refused(format!("{device} --format vmdk"), "disk", "is for image files");
    scratch.ok(&format!("nullproof erase {device} --yes --json")).says("looked like a qcow2");
    assert!(scratch.is_all_zeros("disk"));
}

#[test]
fn a_psid_that_cannot_be_used_is_refused_and_not_repeated() {
    const PSID: &str = "0123456789ABCDEFGHIJKLMNOPQRSTUV";
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 1 << 20);
    let before = scratch.read("d.img");
    scratch.write("psid", PSID);
    scratch.write("short", &PSID[..31]);
    scratch.write("m.csv", format!("target,PSID file\nd.img,{PSID}\n"));
    for (arguments, code, words) in [
        ("d.img --psid-file psid", 3, "takes no Opal commands"),
        ("d.img --psid-file psid --resume", 2, "leave out --resume"),
        ("d.img --psid-file short", 2, "this has 31"),
        (&format!("d.img --psid-file {PSID}"), 2, "looks like a PSID"),
        ("--manifest m.csv", 2, "looks like a PSID"),
    ] {
        let ran = scratch.run(&format!("nullproof erase {arguments} --yes --events"));
        assert!(!ran.stdout.contains(&PSID[..31]) && !ran.stderr.contains(&PSID[..31]));
        ran.exits(code).says(words);
    }
    assert!(scratch.read("d.img") == before);
}
