//! The FUSE front against the kernel, coreutils, e2fsprogs, QEMU and Sleuth Kit.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;
use rustix::process::Signal;

use crate::server::nbd::{URI, wait_for_clients};
use crate::support::{MARKER, MIB, Mount, Process, Scratch, wait_for};

const DISK: &str = "mnt/disk/disk";
const ERASE: &str = "nullproof erase --control ctl.sock disk --yes";

/// A server of `disk.img`. The fields are in the order in which they must go.
struct Served {
    server: Process,
    _mount: Mount,
    scratch: Scratch,
}

fn serve(scratch: Scratch, options: &str) -> Served {
    let _mount = Mount(scratch.path("mnt"));
    Served { server: scratch.serve(&format!("disk.img --fuse mnt {options}")), _mount, scratch }
}

fn marked(options: &str) -> Served {
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", 4 * MIB);
    serve(scratch, options)
}

fn sparse(bytes: u64) -> Served {
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", bytes);
    serve(scratch, "")
}

fn open(scratch: &Scratch) -> File {
    File::options().read(true).write(true).open(scratch.path(DISK)).unwrap()
}

fn order(scratch: &Scratch, line: &str) -> Result<(), Errno> {
    let written = fs::write(scratch.path("mnt/disk/control"), line);
    written.map_err(|error| Errno::from_io_error(&error).unwrap())
}

fn erase_order(scratch: &Scratch) -> String {
    format!("erase {}\n", scratch.json("mnt/disk/status.json")["disk"]["serial"].as_str().unwrap())
}

fn wait_for_job(scratch: &Scratch) -> serde_json::Value {
    wait_for("the job", || scratch.json("mnt/disk/status.json")["job"].is_null());
    scratch.json("mnt/disk/report.json")
}

fn is_mounted(scratch: &Scratch) -> bool {
    fs::read_to_string("/proc/self/mounts").unwrap().contains(scratch.path("mnt").to_str().unwrap())
}

#[test]
fn the_disk_is_a_file_of_fixed_size() {
    needs!("root");
    let Served { scratch, .. } = &marked("");
    scratch.ok("ls mnt/disk | xargs").says("control disk report.json status.json");
    scratch.ok(&format!("cmp {DISK} disk.img && dd if={DISK} iflag=direct bs=3M | cmp - disk.img"));
    scratch.ok(&format!("printf new | dd of={DISK} conv=fsync && cmp {DISK} disk.img"));
    assert!(scratch.read("disk.img").starts_with(b"newFIDENTIAL"));
    scratch.run(&format!("truncate -s 0 {DISK}")).exits(1).says("not permitted");
    scratch.run(&format!("rm {DISK}")).exits(1);
    scratch.run(&format!("dd if=/dev/zero of={DISK} bs=3M")).exits(1).says("No space left");
    assert_eq!(scratch.read(DISK), vec![0; 4 * MIB as usize]);
}

#[test]
fn a_file_system_is_made_mounted_and_examined() {
    needs!("root", "mkfs.ext4", "losetup", "fls");
    let Served { scratch, .. } = &sparse(32 * MIB);
    scratch.ok(&format!("mkfs.ext4 -q {DISK}"));
    {
        let device = scratch.attach(DISK, "");
        let _inner = scratch.mount(&device.to_string(), "inner");
        scratch.write("inner/secret.txt", MARKER);
        scratch.run(ERASE).exits(3).says("attached");
    }
    wait_for_clients(scratch, 0);
    scratch.ok(&format!("e2fsck -fn disk.img && fls {DISK}")).says("secret.txt");
    assert_eq!(scratch.ok(&format!("fcat secret.txt {DISK}")).stdout.as_bytes(), MARKER);
}

#[test]
fn fuse_and_nbd_see_each_others_writes() {
    needs!("root", "qemu-io");
    let Served { scratch, .. } = &marked("");
    let (file, mut byte) = (open(scratch), [0]);
    file.read_exact_at(&mut byte, 0).unwrap();
    scratch.ok(&format!("qemu-io -f raw -c 'write -P 7 0 1M' {URI}"));
    file.read_exact_at(&mut byte, 0).unwrap();
    assert_eq!(byte, [7]);
    scratch.ok(&format!("qemu-io -f raw -n -c 'read -P 7 0 1M' -c 'write -P 9 0 2M' {DISK}"));
    scratch.ok(&format!("qemu-io -f raw -c 'read -P 9 0 2M' {URI}"));
}

#[test]
fn holes_are_found_and_punching_keeps_the_blocks() {
    needs!("root", "fallocate");
    let Served { scratch, .. } = &sparse(1 << 40);
    let file = open(scratch);
    file.write_all_at(&[1; 8192], MIB).unwrap();
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(MIB));
    assert_eq!(seek(&file, SeekFrom::Hole(MIB + 1)), Ok(MIB + 8192));
    assert_eq!(seek(&file, SeekFrom::Hole(5)), Ok(5));
    assert_eq!(seek(&file, SeekFrom::Data(2 * MIB)), Err(Errno::NXIO));
    assert_eq!(seek(&file, SeekFrom::Hole(1 << 40)), Err(Errno::NXIO));

    scratch
        .ok(&format!("fallocate -p -o 1M -l 4096 {DISK} && fallocate -z -o 1028K -l 4095 {DISK}"));
    let mut data = [9; 8192];
    file.read_exact_at(&mut data, MIB).unwrap();
    assert_eq!(data.iter().position(|byte| *byte != 0), Some(8191));
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(MIB));
    scratch.ok(&format!("fallocate -l 1M {DISK}"));
    scratch.run(&format!("fallocate -l 2T {DISK}")).exits(1).says("No space");
}

/// A loop device's backing file shows only what has left the device's cache.
#[test]
fn fsync_and_synchronous_writes_reach_the_medium() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    scratch.sparse_image("medium.img", MIB);
    let device = scratch.attach("medium.img", "");
    scratch.ok(&format!("ln -s {device} disk.img"));
    let Served { scratch, .. } = &serve(scratch, "");
    for how in ["conv=fsync", "oflag=dsync", "oflag=sync,direct"] {
        scratch.ok(&format!("printf {how} | dd of={DISK} {how}"));
        assert!(scratch.read("medium.img").starts_with(how.as_bytes()), "{how}");
    }
}

#[test]
fn a_read_only_disk_can_be_verified_but_not_changed() {
    needs!("root");
    let Served { scratch, .. } = &marked("--read-only");
    scratch.run(&format!("printf x | dd of={DISK}")).exits(1).says("Read-only");
    assert_eq!(order(scratch, &erase_order(scratch)), Err(Errno::PERM));
    order(scratch, "verify").unwrap();
    assert_eq!(wait_for_job(scratch)["verdict"], "failed");
    assert!(scratch.read(DISK).starts_with(MARKER));
}

#[test]
fn the_control_file_starts_jobs_and_refuses_the_rest() {
    needs!("root");
    let Served { scratch, .. } = &marked("");
    assert!(scratch.json("mnt/disk/report.json").is_null());
    for bad in ["erase\n", "format\n", "verify all\n"] {
        assert_eq!(order(scratch, bad), Err(Errno::INVAL));
    }
    assert_eq!(order(scratch, "erase WRONG\n"), Err(Errno::PERM));
    let file = open(scratch);
    assert_eq!(order(scratch, &erase_order(scratch)), Err(Errno::BUSY));
    drop(file);
    wait_for_clients(scratch, 0);
    assert!(scratch.read("disk.img").starts_with(MARKER));

    let _no_client = File::open(scratch.path("mnt/disk/status.json")).unwrap();
    scratch.ok(&format!("echo {} > mnt/disk/control", erase_order(scratch).trim()));
    assert_eq!(wait_for_job(scratch)["verdict"], "passed");
    assert!(scratch.is_all_zeros(DISK));
    scratch.ok("cp mnt/disk/report.json copy.json && cmp copy.json mnt/disk/report.json");
}

#[test]
fn a_quarantined_disk_cannot_be_opened() {
    needs!("root");
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", MIB);
    scratch.ok("nullproof emulate disk.img --fault noop-erase");
    let Served { scratch, .. } = &serve(scratch, "");
    order(scratch, &erase_order(scratch)).unwrap();
    assert_eq!(wait_for_job(scratch)["verdict"], "failed");
    assert_eq!(scratch.json("mnt/disk/status.json")["state"], "quarantined");
    scratch.run(&format!("head -c 1 {DISK}")).exits(1).says("Permission denied");
}

/// Each way to the old data is tried in a child, since a failed page fault is a SIGBUS.
const CACHE_PROBE: &str = r#"
import mmap, os, resource, sys
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
old = os.open(sys.argv[1], os.O_RDWR)
private = mmap.mmap(old, 0, mmap.MAP_PRIVATE)
shared = mmap.mmap(old, 0, mmap.MAP_SHARED)
def spliced():
    source, sink = os.pipe()
    os.sendfile(sink, old, 1 << 20, 12)
    return os.read(source, 12)
ways = [lambda: os.pread(old, 12, 0), lambda: private[:12], lambda: shared[8192:8204], spliced]
assert all(way() == b"CONFIDENTIAL" for way in ways)
shared[8300] = 1
assert os.system(sys.argv[2]) == 0
with open(sys.argv[1], "rb") as new:
    assert not any(mmap.mmap(new.fileno(), 0, prot=mmap.PROT_READ)[::512])
for number, way in enumerate(ways + [lambda: os.pwrite(old, b"x", 0)]):
    if os.fork() == 0:
        try:
            way()
        except OSError:
            os._exit(1)
        os._exit(0)
    assert os.wait()[1] != 0, f"way {number} still works"
"#;

#[test]
fn nothing_cached_or_opened_before_an_erase_works_after_it() {
    needs!("root", "python3");
    let Served { scratch, .. } = &marked("");
    scratch.write("probe.py", CACHE_PROBE);
    scratch.ok(&format!("python3 probe.py {DISK} '{ERASE} --detach'"));
    assert!(scratch.is_all_zeros("disk.img"));
}

#[test]
fn pages_that_a_closed_handle_left_behind_are_not_served() {
    needs!("root", "python3");
    let Served { scratch, .. } = &marked("");
    let first_byte =
        format!("python3 -c 'import os; os.sendfile(1, os.open(\"{DISK}\", os.O_RDONLY), 0, 1)'");
    assert_eq!(scratch.ok(&first_byte).stdout, "C");
    wait_for_clients(scratch, 0);
    scratch.ok(ERASE);
    assert_eq!(scratch.ok(&first_byte).stdout, "\0");
}

#[test]
fn an_old_loop_device_and_an_old_qemu_lock_end_with_the_erase() {
    needs!("root", "losetup", "qemu-io");
    let Served { scratch, .. } = &marked("");
    let device = scratch.attach(DISK, "");
    scratch.ok(&format!("cmp {device} disk.img"));
    // QEMU shares a raw image with other writers, but not a qcow2 one.
    scratch.ok(&format!("qemu-img create -f qcow2 inner 1M && dd if=inner bs=1M of={DISK}"));
    let _old = scratch.spawn(&format!(
        "stdbuf -oL qemu-io -f qcow2 -c 'read 0 512' -c 'sleep 600000' {DISK} >old.log"
    ));
    wait_for("qemu", || scratch.run("grep -q read old.log").code == Some(0));
    let new = format!("qemu-io -f raw -c 'read -P 0 0 4M' {DISK}");
    scratch.run(&new).exits(1).says("lock");

    scratch.ok(&format!("{ERASE} --detach"));
    scratch.ok(&new);
    scratch.run(&format!("head -c 512 {device}")).exits(1).says("Input/output error");
}

#[test]
fn signals_unmount_and_a_stale_mount_is_cleared() {
    needs!("root");
    let Served { scratch, server, .. } = &mut marked("");
    scratch.sparse_image("other.img", MIB);
    scratch.run("nullproof serve other.img --fuse mnt").exits(3).says("another server");
    scratch.ok("mkdir full && touch full/file");
    scratch.run("nullproof serve other.img --fuse full").exits(3).says("not empty");
    server.signal(Signal::KILL);
    server.wait();
    assert!(is_mounted(scratch));

    for (signal, busy) in [(Signal::INT, false), (Signal::TERM, true)] {
        *server = scratch.serve("disk.img --fuse mnt");
        scratch.ok(&format!("cmp {DISK} disk.img"));
        let _open = busy.then(|| open(scratch));
        server.signal(signal);
        assert_eq!(server.wait(), Some(0));
        assert!(!is_mounted(scratch));
    }
}
