//! What an erase does to raw images and loop devices, seen from underneath.

use std::os::unix::fs::MetadataExt;

use crate::support::{MARKER, MIB, Scratch};

const IMAGE_SECTORS: usize = 4096;

impl Scratch {
    /// How many marked sectors a file holds.
    pub fn markers_in(&self, name: &str) -> usize {
        self.read(name).chunks(512).filter(|sector| sector.starts_with(MARKER)).count()
    }

    /// Makes a small file system in `host.img`, runs `script` while it is mounted on `host`, and
    /// counts the marked sectors in the file system's own bytes afterwards.
    pub fn markers_left_on_ext4(&self, script: &str) -> usize {
        self.sparse_image("host.img", 32 * MIB);
        self.ok("mkfs.ext4 -q -b 4096 host.img");
        let mount = self.mount("-o loop host.img", "host");
        self.ok(script);
        drop(mount);
        self.markers_in("host.img")
    }

    fn allocated(&self, name: &str) -> u64 {
        std::fs::metadata(self.path(name)).unwrap().blocks() * 512
    }

    fn serial_of(&self, target: &str) -> String {
        self.ok(&format!("nullproof inspect {target} --json")).json()["serial"].to_string()
    }
}

fn markers_left_after(script: &str) -> usize {
    let scratch = Scratch::new();
    scratch.marked_image("marked", IMAGE_SECTORS as u64 * 512);
    scratch.markers_left_on_ext4(&format!("cp marked host/disk && sync host/disk && {script}"))
}

#[test]
fn an_erase_leaves_no_marker_in_the_host_file_system() {
    needs!("root", "mkfs.ext4");
    assert_eq!(markers_left_after("truncate -s 0 host/disk"), IMAGE_SECTORS);
    assert_eq!(markers_left_after("nullproof erase host/disk --yes"), 0);
    assert_eq!(markers_left_after("nullproof erase host/disk --yes --reclaim"), 0);
}

#[test]
fn unwritten_extents_are_overwritten() {
    needs!("root", "mkfs.ext4", "fallocate");
    let hide = "fallocate -z -o 256K -l 1M host/disk";
    let verify = "nullproof verify host/disk --json >report; grep -q 'unwritten extents' report";
    assert_eq!(markers_left_after(&format!("{hide}; {verify}")), IMAGE_SECTORS);
    let erase = "nullproof erase host/disk --yes --json >report && ! grep unwritten report";
    assert_eq!(markers_left_after(&format!("{hide} && {erase}")), 0);
}

#[test]
fn blocks_preallocated_past_the_end_are_overwritten() {
    needs!("root", "mkfs.ext4", "fallocate");
    // The image takes every free block, and with them those that the marked file gave up.
    let take = "rm host/disk && sync -f host && head -c 5000 /dev/zero >host/disk && \
        { fallocate -n -l 32M host/disk; sync -f host; }";
    assert!(markers_left_after(take) > IMAGE_SECTORS / 2);
    let erase = "nullproof erase host/disk --yes && test $(stat -c %s host/disk) = 5000";
    assert_eq!(markers_left_after(&format!("{take} && {erase}")), 0);
}

#[test]
fn without_direct_io_the_report_says_so() {
    needs!("root", "mkfs.ext4");
    let scratch = Scratch::new();
    scratch.sparse_image("host.img", 32 * MIB);
    scratch.ok("mkfs.ext4 -q host.img");
    let _mount = scratch.mount("-o loop,data=journal host.img", "host");
    scratch.marked_image("host/disk", MIB + 5);
    scratch.ok("nullproof erase host/disk --yes --json").says("no direct I/O");
    assert!(scratch.is_all_zeros("host/disk"));
}

#[test]
fn copy_on_write_and_shared_extents_are_named() {
    needs!("root", "mkfs.btrfs");
    let scratch = Scratch::new();
    scratch.sparse_image("host.img", 128 * MIB);
    scratch.ok("mkfs.btrfs -q host.img");
    let _mount = scratch.mount("-o loop host.img", "host");
    scratch.marked_image("host/disk", MIB);
    scratch.ok("cp --reflink=always host/disk host/copy");
    scratch.ok("nullproof erase host/disk --yes --json").says("Btrfs").says("extents shared");
    assert!(scratch.is_all_zeros("host/disk"));
    assert_eq!(scratch.markers_in("host/copy"), 2048);
}

#[test]
fn a_sparse_tebibyte_stays_sparse() {
    let scratch = Scratch::new();
    scratch.sparse_image("disk", 1 << 40);
    let places = [0, 123_456_789_504, (1 << 40) - 512];
    for offset in places {
        scratch.patch("disk", offset, MARKER);
    }
    scratch.ok("nullproof erase disk --yes");
    assert!(scratch.allocated("disk") < MIB);
    for offset in places {
        scratch.ok(&format!("cmp -n 512 -i {offset}:0 disk /dev/zero"));
    }
}

#[test]
fn reclaim_hands_the_blocks_back() {
    let scratch = Scratch::new();
    scratch.marked_image("disk", MIB + 100);
    scratch.ok("nullproof erase disk --yes");
    assert!(scratch.allocated("disk") > MIB);
    scratch.ok("nullproof erase disk --yes --reclaim");
    assert!(scratch.allocated("disk") <= 4096);
    assert_eq!(scratch.read("disk").len() as u64, MIB + 100);
}

#[test]
fn a_ragged_image_is_erased_and_verified_to_its_last_byte() {
    let scratch = Scratch::new();
    for size in [1, 511, 513, 4097, 3 * MIB + 1] {
        scratch.marked_image("disk", size);
        scratch.ok("nullproof erase disk --yes");
        assert!(scratch.read("disk") == vec![0; size as usize], "{size} bytes");
        scratch.patch("disk", size - 1, b"x");
        let report = scratch.run("nullproof verify disk --json").exits(1).json();
        assert_eq!(report["verification"]["residue_bytes"], 1);
    }
}

#[test]
fn a_loop_device_is_erased_within_its_mapping() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    scratch.marked_image("disk", 4 * MIB);
    let device = scratch.attach("disk", "--sector-size 4096 --offset 1M --sizelimit 2M");
    let report = scratch.ok(&format!("nullproof erase {device} --yes --json")).json();
    assert_eq!(report["disk"]["kind"], "block");
    assert_eq!(report["disk"]["sector_size"], 4096);
    assert!(report["limits"].to_string().contains("outside the mapping"));
    scratch.ok("cmp -n 2M -i 1M:0 disk /dev/zero");
    assert_eq!(scratch.markers_in("disk"), 4096);
}

#[test]
fn the_serial_follows_the_medium_and_not_its_name() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    scratch.marked_image("disk", 2 * MIB);
    let serial = scratch.serial_of("disk");
    scratch
        .ok("cp -a disk copy && mv disk moved && ln -s moved link && nullproof erase link --yes");
    assert_eq!(scratch.serial_of("link"), serial);
    assert_ne!(scratch.serial_of("copy"), serial);
    let (whole, part) = (scratch.attach("moved", ""), scratch.attach("moved", "--offset 1M"));
    assert_eq!(scratch.serial_of(&whole.to_string()), serial);
    assert_ne!(scratch.serial_of(&part.to_string()), serial);
}

#[test]
fn a_loop_device_that_is_shorter_than_its_file_has_its_own_serial() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    for (attached, now, options) in
        [(MIB, 2 * MIB, ""), (MIB + 5, MIB + 5, ""), (MIB + 512, MIB + 512, "--sector-size 4096")]
    {
        scratch.sparse_image("disk", attached);
        let device = scratch.attach("disk", options);
        scratch.ok(&format!("truncate -s {now} disk"));
        assert_ne!(scratch.serial_of(&device.to_string()), scratch.serial_of("disk"), "{now}");
    }
}
