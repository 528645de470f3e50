//! The drives that computers really have: doubled, exported, hidden, stacked, on USB, empty or
//! soldered on.

use serde_json::{Value, json};

use crate::guest::machine::{Guest, System, has_newer_qemu};
use crate::host::bench::tmux::Terminal;
use crate::support::{MARKER, MIB, Scratch, runs_slow_tests};

static SYSTEM: System = System::new(
    "computer",
    "--module dm-multipath --module dm-round-robin --module nvmet --module target_core_file \
     --module uas --module scsi_debug --module sdhci-pci --module mmc_block \
     --program dmsetup --program unshare --program sg_start",
);

/// Each is an image's name, and the devices that show it.
const DISKS: [(&str, &[&str]); 8] = [
    ("dual", &["scsi-hd,bus=a.0,scsi-id=1,$DUAL", "scsi-hd,bus=b.0,scsi-id=1,lun=2,$DUAL"]),
    ("twin1", &["scsi-hd,bus=a.0,scsi-id=2,serial=TWIN,wwn=0x5000c50011111111"]),
    ("twin2", &["scsi-hd,bus=b.0,scsi-id=2,serial=TWIN,wwn=0x5000c50011111111"]),
    ("one", &["scsi-hd,bus=a.0,scsi-id=3,wwn=0x5000c50022222222"]),
    ("two", &["scsi-hd,bus=a.0,scsi-id=4,wwn=0x5000c50022222222"]),
    (
        "stick",
        &["usb-bot,id=u,serial=4C530001 -device scsi-hd,bus=u.0,product=Cruzer,removable=on"],
    ),
    ("card", &["scsi-hd,bus=a.0,scsi-id=5,removable=on"]),
    ("nvme", &["nvme,serial=SEEN"]),
];
const MACHINE: &str = "-serial unix:tty.sock,server,nowait -smbios type=3,asset=IT-0042 \
    -device virtio-scsi-pci,id=a,addr=8 -device virtio-scsi-pci,id=b,addr=9 -device qemu-xhci \
    -device megasas,romfile= -device nvme,serial=EMPTY";

#[test]
fn no_path_export_or_controller_is_overlooked() {
    needs!("tmux", "socat", "dmsetup");
    if !runs_slow_tests() || !SYSTEM.can_boot() {
        return;
    }
    let (scratch, mut devices) = (Scratch::new(), MACHINE.to_owned());
    for (name, paths) in DISKS {
        scratch.marked_image(name, 2 * MIB);
        for (index, path) in paths.iter().enumerate() {
            let path = path.replace("$DUAL", "serial=DUAL,wwn=0x5000c500a1b2c3d4");
            devices += &format!(
                " -drive if=none,id={name}{index},format=raw,file={name},file.locking=off \
                 -device {path},drive={name}{index}"
            );
        }
    }
    let mut guest = Guest::boot_system(&SYSTEM, &scratch, &devices);
    for (name, slot, address) in [
        ("first", 8, "1:0"),
        ("second", 9, "1:2"),
        ("twin1", 8, "2:0"),
        ("one", 8, "3:0"),
        ("two", 8, "4:0"),
        ("card", 8, "5:0"),
    ] {
        let pattern =
            format!("/sys/bus/pci/devices/0000:00:0{slot}.0/virtio*/host*/target*/*:0:{address}");
        guest.ok(&format!(
            "until found=$(ls -d {pattern}/block/*); do sleep 0.1; done; ln -s /dev/${{found##*/}} {name}"
        ));
    }
    guest.find_disk("stick", "usb*/*/*/host*/target*/*");
    guest.ok("mount -t configfs none /sys/kernel/config");

    what_has_no_disk_is_named(&mut guest);
    every_path_is_in_use_if_one_is(&scratch, &mut guest);
    the_kernels_exports_are_uses(&mut guest);
    shared_names_make_no_disk_of_two(&scratch, &mut guest);
    only_the_drives_own_word_is_signed(&mut guest);
    odd_drives_get_the_true_reason(&mut guest);
    only_what_is_idle_and_named_is_stopped(&mut guest);
    the_view_offers_to_stop_a_volume(&scratch, &mut guest);
}

fn erase(guest: &mut Guest, arguments: &str) -> Value {
    guest.ok(&format!("nullproof erase {arguments} --yes --json")).json()
}

fn has_limit(report: &Value, code: &str) -> bool {
    report["limit_codes"].as_array().unwrap().contains(&code.into())
}

#[track_caller]
fn is_refused(guest: &mut Guest, arguments: &str, words: &str) {
    guest.run(&format!("nullproof erase {arguments} --yes")).exits(3).says(words);
}

fn map(guest: &mut Guest, name: &str, table: &str) {
    guest.ok(&format!("dmsetup --noudevsync create {name} --table \"{table}\" && dmsetup mknodes"));
}

fn what_has_no_disk_is_named(guest: &mut Guest) {
    guest.ok("nullproof list").says("RAID mode").says("serial EMPTY) shows no namespace");
    let unseen = guest.ok("nullproof list --unseen --json").json();
    let kinds: Vec<_> = unseen.as_array().unwrap().iter().map(|it| &it["kind"]).collect();
    assert_eq!(kinds, ["raid-mode", "no-namespace"]);
    let machine = &guest.run("nullproof verify one --json").json()["machine"];
    assert_eq!([&machine["unseen"], &machine["asset_tag"]], [&unseen, &json!("IT-0042")]);
}

fn every_path_is_in_use_if_one_is(scratch: &Scratch, guest: &mut Guest) {
    guest.ok(
        "echo ',,' | sfdisk -q first && blockdev --rereadpt second && mke2fs -q $(readlink first)1",
    );
    guest.ok("unshare -m sh -c 'mount -t ext4 $(readlink first)1 /mnt && touch mounted && exec sleep 999' & \
              echo $! >pid; until [ -e mounted ]; do sleep 0.1; done");
    for target in ["second", "$(readlink second)1"] {
        is_refused(guest, target, "mounted on /mnt in another namespace");
    }
    let list = guest.ok("nullproof list --json").json();
    let dual: Vec<_> =
        list.as_array().unwrap().iter().filter(|it| it["wwn"] == "naa.5000c500a1b2c3d4").collect();
    assert!(
        dual.len() == 1 && dual[0]["other_paths"][0].is_string() && dual[0]["in_use"].is_string()
    );
    guest.ok("kill $(cat pid); until nullproof erase second --dry-run; do sleep 0.2; done");
    is_refused(guest, "first second", "the same disk");

    // The two paths have other unit numbers, and so other serials.
    let kill = "strace -f -o /dev/null -e trace=pwrite64 -e inject=pwrite64:signal=KILL";
    guest.run(&format!("{kill} -P $(realpath second) nullproof erase second --yes"));
    guest.ok("nullproof inspect first").says("Quarantine");
    erase(guest, "first");
    assert!(scratch.is_all_zeros("dual"));
    guest.ok("! nullproof inspect second | grep Quarantine && [ ! -e $(readlink second)1 ]");
}

fn the_kernels_exports_are_uses(guest: &mut Guest) {
    let namespace = "/sys/kernel/config/nvmet/subsystems/test/namespaces/1";
    guest.ok(&format!(
        "mkdir -p {namespace} && readlink first >{namespace}/device_path && echo 1 >{namespace}/enable"
    ));
    for target in ["first", "second"] {
        is_refused(guest, target, "exported by the kernel's NVMe target");
    }
    guest.ok("umount /sys/kernel/config");
    is_refused(guest, "first", "configfs is not mounted");
    guest.ok(&format!("mount -t configfs none /sys/kernel/config && echo 0 >{namespace}/enable"));
    erase(guest, "first");

    let store = "/sys/kernel/config/target/core/fileio_0/test";
    guest.ok(&format!(
        "yes | head -c 65536 >image && mkdir -p {store} && \
         echo fd_dev_name=$PWD/image,fd_dev_size=65536 >{store}/control && echo 1 >{store}/enable"
    ));
    is_refused(guest, "image", "exported by the kernel's SCSI target");
    guest.ok("mv image renamed");
    is_refused(guest, "renamed", "no longer there");
    guest.ok(&format!("rmdir {store}"));
}

fn shared_names_make_no_disk_of_two(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("mke2fs -q two && mount -t ext4 two /mnt");
    assert!(has_limit(&erase(guest, "one"), "shared-wwn"));
    guest.ok("umount /mnt");
    let report = guest.run("nullproof erase twin1 --yes --json").exits(4).json();
    assert_eq!(report["reason_codes"], json!(["twin-not-erased"]));
    assert!(scratch.read("twin2").starts_with(MARKER));
}

fn only_the_drives_own_word_is_signed(guest: &mut Guest) {
    let report = erase(guest, "stick");
    assert!(report["disk"]["rotational"].is_null() && has_limit(&report, "named-by-bridge"));
    assert_eq!(report["disk"]["usb_serial"], "4C530001");
    let disk = &erase(guest, "/dev/nvme*n1")["disk"];
    assert_eq!(
        [&disk["volume"], &disk["wwn"], &disk["rotational"]],
        [&json!(true), &json!(null), &json!(null)]
    );
}

fn odd_drives_get_the_true_reason(guest: &mut Guest) {
    guest.ok("sg_start --eject /dev/bsg/$(basename $(realpath /sys/block/$(basename $(readlink card))/device))");
    is_refused(guest, "card", "no medium");
    guest.ok("ln -s /dev/$(ls /sys/bus/pseudo/devices/*/host*/target*/*/block) debug");
    assert_eq!(erase(guest, "debug")["disk"]["protocol"], "scsi");
    guest.ok("echo ',,' | sfdisk -q debug && sg_start --stop debug");
    is_refused(guest, "$(readlink debug)1", "sg_start --start");
    erase(guest, "debug");
}

fn only_what_is_idle_and_named_is_stopped(guest: &mut Guest) {
    let paths = "$(readlink first) 1 $(readlink second) 1";
    map(guest, "paths", &format!("0 4096 multipath 0 0 1 1 round-robin 0 2 1 {paths}"));
    map(guest, "wide", "0 4096 striped 2 8 /dev/mapper/paths 0 $(readlink one) 0");
    is_refused(guest, "first one", "--deactivate");
    is_refused(guest, "first --deactivate", "which is not being erased");
    guest.run("nullproof erase first one --deactivate --confirm DUAL").exits(3);
    guest
        .ok("exec 9</dev/mapper/wide; ! nullproof erase first one --deactivate --yes")
        .says("is open in");
    guest
        .ok("nullproof erase first one --deactivate --dry-run")
        .says("Stop /dev/mapper/wide, /dev/mapper/paths");
    guest.run("nullproof erase first one --deactivate").exits(3).says("needs confirmation");
    guest.ok("dmsetup info wide && dmsetup info paths");
    guest.ok("nullproof erase first one --deactivate --yes && dmsetup ls").says("No devices found");

    for disk in ["first", "one"] {
        map(guest, disk, &format!("0 4096 linear $(readlink {disk}) 0"));
        guest.ok(&format!("dmsetup rename {disk} --setuuid LVM-{}{disk}", "g".repeat(32)));
    }
    is_refused(guest, "first --deactivate", "the volume group of /dev/mapper/first");
    guest.ok("nullproof erase first one --deactivate --yes && dmsetup ls").says("No devices found");
}

fn the_view_offers_to_stop_a_volume(scratch: &Scratch, guest: &mut Guest) {
    scratch.patch("dual", 0, MARKER);
    map(guest, "old", "0 4096 linear $(readlink second) 0");
    let terminal = Terminal::on_serial_port(scratch);
    guest.ok("setsid -c nullproof tui <>/dev/ttyS2 >&0 2>&0 & echo $! >pid");
    terminal.shows(&["NOT SEEN", "RAID mode"]).press("q").shows(&["NOT SEEN", "NVMe drive"]);
    guest.ok("while [ -e /proc/$(cat pid)/exe ]; do sleep 0.1; done");
    guest.ok("setsid -c nullproof tui first <>/dev/ttyS2 >&0 2>&0 &");
    terminal.shows(&["press d"]).press("d").shows(&["Ready for overwrite"]).press("Space");
    terminal.erase("erase 1 disk").shows(&["PASSED"]).press("q");
    assert!(scratch.is_all_zeros("dual"));
}

#[test]
fn an_emmc_is_erased_with_its_boot_areas_and_tells_of_the_rest() {
    if !runs_slow_tests() || !SYSTEM.can_boot() || !has_newer_qemu() {
        return;
    }
    // QEMU keeps the two boot areas first, then the RPMB, then the user area.
    const BOOT: usize = 128 << 10;
    let scratch = Scratch::new();
    let mark = || scratch.marked_image("emmc", 3 * BOOT as u64 + 2 * MIB);
    let kept = || Vec::from_iter([0, 1, 2, 3].map(|it| scratch.read("emmc")[it * BOOT] != 0));
    mark();
    let devices = format!(
        "-device sdhci-pci -drive if=none,id=e,format=raw,file=emmc \
         -device emmc,drive=e,boot-partition-size={BOOT},rpmb-partition-size={BOOT}"
    );
    let mut guest = Guest::boot_system(&SYSTEM, &scratch, &devices);
    guest.ok("until [ -b /dev/mmcblk0boot1 ]; do sleep 0.1; done");
    assert!(!guest.ok("nullproof list").says("eMMC").stdout.contains("boot"));
    guest.ok("nullproof erase /dev/mmcblk0 --dry-run").says("boot loader").says("RPMB");

    guest.run("nullproof erase /dev/mmcblk0 --keep-dco --yes").exits(4);
    assert_eq!(kept(), [true, true, true, false]);
    let report = guest.run("nullproof verify /dev/mmcblk0 --json").exits(1).json();
    assert_eq!(report["verification"]["residue"], json!([{"lba": 4096, "sectors": 512}]));

    let unreached = |report: &Value| {
        Vec::from_iter(
            report["disk"]["unreached"].as_array().unwrap().iter().map(|it| it["kind"].clone()),
        )
    };
    // QEMU's card cannot lock an area, so the kernel's word on that is replaced.
    let lock = "/sys/block/mmcblk0boot1/ro_lock_until_next_power_on";
    guest.ok(&format!("echo 2 >for-good && mount --bind for-good {lock}"));
    let report = guest.run("nullproof erase /dev/mmcblk0 --yes --json").exits(4).json();
    assert_eq!(unreached(&report), ["locked-area", "rpmb"]);
    assert_eq!(kept(), [false, true, true, false]);

    guest.ok(&format!("umount {lock}"));
    let report = erase(&mut guest, "/dev/mmcblk0 --report report.json");
    assert_eq!(unreached(&report), ["rpmb"]);
    assert_eq!(kept(), [false, false, true, false]);
    assert_eq!(guest.ok("cat /sys/block/mmcblk0boot?/force_ro").stdout, "1\n1\n");
    guest.ok("nullproof check report.json --signers state/allowed_signers --against /dev/mmcblk0");
}
