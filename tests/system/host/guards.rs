//! A target in use is refused at any depth, and so is one of which that cannot be known.

use crate::support::{MIB, Ran, Scratch, wait_for};

const UNKNOWN: &str = "cannot tell whether";

fn with_disk() -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("disk", MIB);
    scratch
}

impl Scratch {
    /// Runs a command line with an empty folder in place of each of `hidden`.
    fn run_without(&self, hidden: &str, line: &str) -> Ran {
        let hide = format!("for it in {hidden}; do mount -t tmpfs none $it || exit 99; done");
        self.run(&format!("unshare -m sh -c '{hide}; {line}'"))
    }
}

#[test]
fn without_sys_or_proc_an_image_is_erased_only_if_nothing_has_it_open() {
    needs!("root", "losetup", "unshare");
    for hidden in ["/sys", "/sys/block", "/proc", "/sys /proc"] {
        let scratch = with_disk();
        let device = scratch.attach("disk", "");
        scratch.run_without(hidden, "nullproof erase disk --yes").exits(3).says(UNKNOWN);
        scratch
            .run_without(hidden, &format!("nullproof erase {device} --yes"))
            .exits(3)
            .says(UNKNOWN);
        assert_eq!(scratch.markers_in("disk"), 2048);
        scratch.marked_image("free", MIB);
        scratch.run_without(hidden, "nullproof erase free --yes").exits(0);
    }
}

#[test]
fn a_container_that_hides_a_loop_devices_node_and_path_does_not_hide_its_use() {
    needs!("root", "losetup", "unshare");
    let scratch = with_disk();
    scratch.ok("mkdir outside && ln disk outside/other");
    let device = scratch.attach("outside/other", "");
    let erase = |name| format!("mount --bind /dev/null {device} && nullproof erase {name} --yes");
    scratch.run_without("outside", &erase("disk")).exits(3).says(UNKNOWN);
    assert_eq!(scratch.markers_in("disk"), 2048);
    scratch.marked_image("free", MIB);
    scratch.run_without("outside", &erase("free")).exits(0);
}

#[test]
fn no_shortage_of_descriptors_lets_a_used_image_through() {
    needs!("root", "losetup");
    let scratch = with_disk();
    let _device = scratch.attach("disk", "");
    for most in 4..24 {
        let ran = scratch.run(&format!("ulimit -n {most}; nullproof erase disk --yes"));
        assert!(ran.code != Some(0) && scratch.markers_in("disk") == 2048, "{ran:?}");
    }
}

#[test]
fn a_loop_device_over_a_device_that_is_held_is_refused() {
    needs!("root", "losetup", "python3");
    let scratch = with_disk();
    let lower = scratch.attach("disk", "");
    let _holder = scratch.spawn(&format!(
        "python3 -c \"import os, time; os.open('{lower}', os.O_RDONLY | os.O_EXCL); \
         open('ready', 'w'); time.sleep(600)\""
    ));
    wait_for("the holder", || scratch.path("ready").exists());
    for options in ["", "--offset 4096"] {
        let middle = scratch.attach(&lower.to_string(), options);
        scratch.is_refused(&middle, "disk", "in use by python3");
        scratch.is_refused(scratch.attach(&middle.to_string(), ""), "disk", "in use by python3");
    }
}

#[test]
fn a_loop_device_is_refused_while_its_nameless_file_is_locked() {
    needs!("root", "losetup", "qemu-nbd");
    let scratch = with_disk();
    scratch.ok("ln disk gone");
    let device = scratch.attach("gone", "");
    scratch.ok("rm gone");
    let _writer = scratch.qemu_nbd("-f raw disk");
    scratch.is_refused(&device, "disk", "locked by qemu-nbd");
}

#[test]
fn a_served_image_that_has_come_into_use_is_not_erased() {
    needs!("root", "losetup");
    let scratch = with_disk();
    let _server = scratch.serve("vm=disk");
    let device = scratch.attach("disk", "");
    scratch.erase_is_refused("--control ctl.sock vm", "disk", "attached to the loop device");
    drop(device);
    wait_for("the detach", || scratch.ok("losetup --associated disk").stdout.is_empty());
    scratch.ok("nullproof erase --control ctl.sock vm --yes");
}

#[test]
fn a_server_without_sys_sees_that_its_image_has_come_into_use() {
    needs!("root", "losetup", "unshare");
    let scratch = with_disk();
    let serve = "mount -t tmpfs none /sys && exec nullproof serve vm=disk --control ctl.sock";
    let _server = scratch.spawn(&format!("unshare -m sh -c '{serve}' 2>log"));
    wait_for("the server", || scratch.path("ctl.sock").exists());
    let _device = scratch.attach("disk", "");
    scratch.erase_is_refused("--control ctl.sock vm", "disk", "may now be in use");
}

#[test]
fn an_image_that_comes_into_use_during_a_run_does_not_pass() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    scratch.sparse_image("disk", 10 * MIB);
    let mut device = None;
    let report = scratch.verify_around("disk", || device = Some(scratch.attach("disk", "")));
    assert!(report["reasons"].to_string().contains("is now attached to the loop"), "{report:#}");
}

#[test]
fn a_regular_file_among_device_nodes_is_refused() {
    needs!("root");
    let scratch = with_disk();
    scratch.ok("mkdir -p dev/{mapper,shm} && tee <disk dev/sdx dev/mapper/x dev/shm/x >dev/plain");
    scratch.ok("nullproof erase dev/plain --yes && mknod dev/null c 1 3");
    for stray in ["dev/sdx", "dev/mapper/x"] {
        scratch.is_refused(stray, stray, "regular file among the device nodes");
    }
    scratch.ok("nullproof erase dev/shm/x --yes");
}
