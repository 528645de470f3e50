//! LVM, dm-thin, dm-crypt and MD under a real kernel, and a sparse file under a loop device.

use crate::guest::machine::{Guest, System};
use crate::host::vm_disks::luks;
use crate::server::tenants::encryption::export_disk;
use crate::support::{MIB, Scratch, cannot_run, runs_slow_tests};

/// lvm and mdadm scan for disks, so they are only unpacked here, and run in the guest.
const TOOLS: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/volume-tools");
static SYSTEM: System = System::new(
    "device-mapper",
    concat!(
        "--module virtio_blk --module dm-thin-pool --module dm-crypt --module xts --module ecb \
         --module raid1 --module dm-snapshot \
         --program cryptsetup --program dmsetup --program ",
        env!("CARGO_TARGET_TMPDIR"),
        "/volume-tools/sbin/lvm --program ",
        env!("CARGO_TARGET_TMPDIR"),
        "/volume-tools/sbin/mdadm"
    ),
);
const LVM_CONF: &str = "activation { udev_sync=0 udev_rules=0 monitoring=0 } \
    devices { obtain_device_list_from_udev=0 } backup { backup=0 archive=0 } \
    global { thin_check_executable=\"\" }";

fn can_boot() -> bool {
    let unpack = format!(
        "test -e {TOOLS}/sbin/mdadm || {{ apt-get -qq -o APT::Sandbox::User=root download lvm2 mdadm \
         && dpkg-deb -x lvm2*.deb {TOOLS} && dpkg-deb -x mdadm*.deb {TOOLS}; }}"
    );
    let unpacked = Scratch::new().run(&unpack);
    if unpacked.code != Some(0) {
        cannot_run(&format!("lvm2 and mdadm cannot be unpacked: {}", unpacked.stderr));
    }
    unpacked.code == Some(0) && SYSTEM.can_boot()
}

fn mark(guest: &mut Guest, device: &str, mebibytes: u32) {
    guest.ok(&format!(
        "for n in $(seq {mebibytes}); do cat marks; done | dd of={device} bs=1M conv=fsync"
    ));
}

/// Kills an erase at its first write, which leaves the target in quarantine.
fn quarantine(guest: &mut Guest, device: &str) {
    let kill = "strace -f -o /dev/null -e trace=pwrite64 -e inject=pwrite64:signal=KILL";
    guest.run(&format!("{kill} -P $(realpath {device}) nullproof erase {device} --yes"));
    assert!(is_quarantined(guest, device));
}

fn is_quarantined(guest: &mut Guest, device: &str) -> bool {
    let answer = guest.ok(&format!("nullproof inspect {device}"));
    answer.stdout.to_lowercase().contains("quarantine")
}

#[test]
fn volumes_pools_ciphers_and_arrays_in_a_guest() {
    needs!("cryptsetup", "dmsetup", "qemu-img", "qemu-io", "nbdcopy");
    if !runs_slow_tests() || !can_boot() {
        return;
    }
    let scratch = luks::volume("--type luks2 --luks2-keyslots-size 1M --offset 4096", 4 * MIB);
    scratch.ok("truncate -s 256M group && truncate -s 4M left right");
    export_disk(&scratch);
    let drives = ["group", "disk", "left", "right", "vm.img", "header", "plain"]
        .map(|name| format!("-drive file={name},format=raw,if=virtio,cache=unsafe"));
    let guest = &mut Guest::boot_system(&SYSTEM, &scratch, &drives.join(" "));
    guest.ok(&format!("mkdir -p /etc/lvm /run/cryptsetup; echo '{LVM_CONF}' >/etc/lvm/lvm.conf"));
    guest.ok("yes TENANT | head -c 65536 >m; cat m m m m >n; cat n n n n >marks");
    logical_volumes(guest);
    thin_volumes(guest);
    encrypted_volume(guest);
    array(guest);
    exported_disk(guest);
}

fn exported_disk(guest: &mut Guest) {
    let open = "DM_DISABLE_UDEV=1 cryptsetup open --header /dev/vdf --key-file - /dev/vde vm";
    guest.ok(&format!("echo 'open sesame' | {open} && cmp /dev/mapper/vm /dev/vdg"));
}

fn logical_volumes(guest: &mut Guest) {
    guest
        .ok("lvm vgcreate -s 1M vg /dev/vda && for v in a b; do lvm lvcreate -L 2M -n $v vg; done");
    mark(guest, "/dev/vg/a", 2);
    mark(guest, "/dev/vg/b", 2);
    guest.run("nullproof erase /dev/vda --yes").exits(3).says("device-mapper device vg-");
    quarantine(guest, "/dev/vg/a");
    assert!(is_quarantined(guest, "/dev/vda") && !is_quarantined(guest, "/dev/vg/b"));
    guest.ok("nullproof erase /dev/vg/a --yes && cmp -n 1048576 marks /dev/vg/b");
    assert!(!is_quarantined(guest, "/dev/vda"));
    guest.ok("nullproof erase /dev/vg/a /dev/vg/b --yes && cmp -n 2097152 /dev/zero /dev/vg/b");
}

fn thin_volumes(guest: &mut Guest) {
    guest.ok("lvm lvcreate -T -L 80M -c 64k --poolmetadataspare n vg/pool");
    guest.ok("for v in tenant neighbour; do lvm lvcreate -T -V 96M -n $v vg/pool; done");
    let used_blocks = |guest: &mut Guest| -> u32 {
        let status = guest.ok("dmsetup status vg-pool-tpool").stdout;
        status.split([' ', '/']).nth(6).unwrap().parse().unwrap()
    };
    mark(guest, "/dev/vg/tenant", 3);
    mark(guest, "/dev/vg/neighbour", 1);

    // The volume is larger than its pool, and only its data and the witnesses take room.
    guest.ok("nullproof erase /dev/vg/tenant --yes --mode sampled --json").says("thin volume");
    assert!(used_blocks(guest) <= 4 * 16 + 258);
    guest.ok("cmp -n 3145728 /dev/zero /dev/vg/tenant && cmp -n 1048576 marks /dev/vg/neighbour");

    // Through a device on top, every block would be written.
    guest.ok("dmsetup create --noudevsync top --table '0 196608 linear /dev/vg/tenant 0'");
    guest.ok("dmsetup mknodes top");
    guest.run("nullproof erase /dev/mapper/top --yes").exits(3).says("thin pool vg-pool");
    guest.ok("dmsetup remove --noudevsync top && blkdiscard /dev/vg/tenant");

    // A snapshot shares every block, so the pool cannot hold the zeros as well.
    mark(guest, "/dev/vg/tenant", 44);
    guest.ok("lvm lvcreate -s -n copy vg/tenant");
    guest.ok("nullproof erase /dev/vg/tenant --dry-run").says("may allocate");
    let stopped =
        guest.run("nullproof erase /dev/vg/tenant --yes --fail-fast --mode sampled --json");
    stopped.exits(1).says("stopped before it filled");
    assert!(is_quarantined(guest, "/dev/vg/tenant") && !is_quarantined(guest, "/dev/vg/neighbour"));
    mark(guest, "/dev/vg/neighbour", 3);
    guest.ok("dmsetup status vg-pool-tpool").says(" rw ");
}

fn encrypted_volume(guest: &mut Guest) {
    let open = "printf passphrase | DM_DISABLE_UDEV=1 cryptsetup open --key-file - /dev/vdb plain";
    let destroy_keys = |device| format!("nullproof erase {device} --method luks-keys --yes");
    guest.ok(open);
    mark(guest, "/dev/mapper/plain", 2);
    guest.run(&destroy_keys("/dev/vdb")).exits(3).says("device-mapper device plain");
    guest.ok("head -c 2097152 /dev/vdb >header");
    guest.run(&destroy_keys("header")).exits(3).says("is open as plain");
    quarantine(guest, "/dev/mapper/plain");
    assert!(is_quarantined(guest, "/dev/vdb"));
    guest.ok(
        "nullproof erase /dev/mapper/plain --yes && cmp -n 2097152 /dev/zero /dev/mapper/plain",
    );
    guest.ok("DM_DISABLE_UDEV=1 cryptsetup close plain");
    guest.ok(&destroy_keys("/dev/vdb"));
    guest.run(open).exits(1).says("not a valid LUKS device");
}

fn array(guest: &mut Guest) {
    guest.ok("MDADM_NO_UDEV=1 mdadm -C /dev/md0 -R -l 1 -n 2 --assume-clean /dev/vdc /dev/vdd");
    mark(guest, "/dev/md0", 2);
    guest.run("nullproof erase /dev/vdd --yes").exits(3).says("RAID array /dev/md0");
    quarantine(guest, "/dev/md0");
    assert!(is_quarantined(guest, "/dev/vdc") && is_quarantined(guest, "/dev/vdd"));
    guest.ok("nullproof erase /dev/md0 --yes && mdadm --stop /dev/md0");
    assert!(!is_quarantined(guest, "/dev/vdc"));
    guest.run("grep -l TENANT /dev/vdc /dev/vdd").exits(1);
}

#[test]
fn a_loop_device_does_not_fill_the_host_of_its_sparse_file() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    let _host = scratch.mount("-t tmpfs -o size=8M none", "host");
    scratch.marked_image("host/disk", MIB);
    scratch.ok("truncate -s 64M host/disk");
    let device = scratch.attach("host/disk", "");
    scratch.run(&format!("nullproof erase {device} --yes")).exits(3).says("would allocate 63");
    drop(device);
    let part = scratch.attach("host/disk", "--sizelimit 4M");
    scratch.ok(&format!("nullproof erase {part} --yes"));
}

#[test]
fn loop_devices_that_fit_only_one_at_a_time_do_not_fill_their_host() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    let _host = scratch.mount("-t tmpfs -o size=56M none", "host");
    scratch.ok("truncate -s 36M host/a host/b");
    let [a, b] = ["host/a", "host/b"].map(|file| scratch.attach(file, ""));
    scratch.run(&format!("nullproof erase {a} {b} --yes")).says("host/");
    scratch.ok("head -c 1M /dev/zero >host/more");
}
