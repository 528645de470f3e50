//! nullproof against disks that QEMU emulates and the kernel's own drivers run, and the kernel's
//! NBD client against nullproof.

use serde_json::{Value, json};

use super::capacities;
use super::machine::{Guest, can_boot};
use crate::support::{MARKER, MIB, Scratch, runs_slow_step};

const DEVICES: &str = "\
    -drive if=none,id=sata,format=raw,file=sata \
    -device ide-hd,drive=sata,bus=ide.0,model=Plain-SATA,serial=SATA-1 \
    -drive if=none,id=big,format=raw,file=big -device ide-hd,drive=big,bus=ide.1,serial=SATA-2 \
    -drive if=none,id=bad,format=raw,file=blkdebug:faults:bad \
    -device ide-hd,drive=bad,bus=ide.2,rerror=report \
    -drive if=none,id=sas,format=raw,file=sas \
    -device virtio-scsi-pci -device scsi-hd,drive=sas,serial=SAS-1 \
    -drive if=none,id=nvme,format=raw,file=nvme -device nvme,drive=nvme,serial=NVME-1 \
    -drive if=none,id=usb,format=raw,file=usb -device qemu-xhci -device usb-storage,drive=usb \
    -nic 'user,model=virtio-net-pci,restrict=on,guestfwd=tcp:10.0.2.9:10809-cmd:socat - UNIX:nbd.sock'";

#[test]
fn the_kernels_own_drivers_agree() {
    needs!("socat", "mke2fs", "debugfs");
    if !can_boot() {
        return;
    }
    let scratch = Scratch::new();
    for name in ["sata", "sas", "nvme", "usb"] {
        scratch.marked_image(name, 4 * MIB);
    }
    scratch.sparse_image("big", 3 << 40);
    scratch.sparse_image("bad", 4 * MIB);
    scratch.write("faults", "[inject-error]\nevent = \"read_aio\"\nsector = \"4001\"\n");
    scratch.ok("mkdir tree; echo from the host >tree/greeting; mke2fs -qt ext4 -d tree export 8M");
    let _server = scratch.serve("export");
    let mut guest = Guest::boot(&scratch, DEVICES);
    guest.find_disk("sata", "ata1/host*/target*/*");
    guest.find_disk("big", "ata2/host*/target*/*");
    guest.find_disk("bad", "ata3/host*/target*/*");
    guest.find_disk("sas", "virtio*/host*/target*/*");
    guest.find_disk("usb", "usb*/*/*/host*/target*/*");
    guest.ok("until [ -b /dev/nvme0n1 ]; do sleep 0.1; done; ln -s /dev/nvme0n1 nvme");

    libata_tells_us_what_it_tells_hdparm(&mut guest);
    libatas_errors_are_understood(&mut guest);
    an_ata_drive_is_never_taken_for_less(&scratch, &mut guest);
    other_disks_are_overwritten_by_the_host(&scratch, &mut guest);
    if runs_slow_step("resuming on each drive") {
        passes_are_resumed_on_each_drive(&scratch, &mut guest);
    }
    a_partition_is_not_its_drive(&scratch, &mut guest);
    the_nbd_client_mounts_an_export(&scratch, &mut guest);
}

fn libata_tells_us_what_it_tells_hdparm(guest: &mut Guest) {
    for name in ["sata", "big"] {
        let disk = guest.ok(&format!("nullproof inspect {name} --json")).json();
        assert_eq!((&disk["kind"], &disk["emulated"]), (&"ata".into(), &false.into()));
        let text = |field: &str| disk[field].as_str().unwrap();
        let hdparm = guest.ok(&format!("hdparm -I {name}"));
        hdparm.says(text("model")).says(text("serial")).says(text("firmware"));
        let [visible, native, _] = capacities(&disk).map(Option::unwrap);
        guest.ok(&format!("hdparm -N {name}")).says(&format!("= {visible}/{native},"));
    }
}

/// Errors come as fixed sense, in whichever layout this kernel has.
fn libatas_errors_are_understood(guest: &mut Guest) {
    let report = guest.run("nullproof verify bad --json").exits(4).json();
    assert_eq!(report["verification"]["unreadable"], json!([{"lba": 4001, "sectors": 1}]));
}

fn an_ata_drive_is_never_taken_for_less(scratch: &Scratch, guest: &mut Guest) {
    let before = scratch.read("sata");
    guest.run("nullproof erase sata --yes").exits(3).says("Security").says("--method overwrite");
    let unprivileged = "/tools/setpriv --bounding-set=-sys_rawio";
    let overwrite = "nullproof erase sata --method overwrite --yes --json";
    guest.run(&format!("{unprivileged} {overwrite}")).exits(3).says("CAP_SYS_RAWIO");
    assert!(scratch.read("sata") == before);

    let report = guest.run("nullproof verify sata --json").exits(1).json();
    assert_eq!(report["verification"]["blake3"], blake3::hash(&before).to_string());
    assert_eq!(guest.ok(overwrite).json()["disk"]["kind"], "ata");
    assert!(scratch.is_all_zeros("sata"));
}

fn other_disks_are_overwritten_by_the_host(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("nullproof erase nvme --dry-run").says("NVMe");
    for (name, method) in [("sas", "overwrite"), ("nvme", "overwrite"), ("usb", "auto")] {
        let erase = format!("nullproof erase {name} --method {method} --yes --json");
        let report = guest.ok(&erase).json();
        assert_eq!(report["disk"]["kind"], "block");
        assert_eq!(report["erase"]["performed_by"], "host");
        assert!(scratch.is_all_zeros(name));
    }
}

fn passes_are_resumed_on_each_drive(scratch: &Scratch, guest: &mut Guest) {
    for name in ["sata", "sas", "nvme", "usb"] {
        guest.ok(&format!(
            "nullproof erase {name} --yes --passes ff --rate 200K & job=$!; \
             until grep -qs 'offset.: [1-9]' state/overwrites/*; do kill -0 $job || exit; sleep 0.1; done; \
             kill -9 $job; ! wait $job"
        ));
        assert!(scratch.read(name).starts_with(&[0xFF; 4096]));
        // A USB disk is known by this one plugging-in, which no twin shares.
        if name != "usb" {
            // A twin with the same name has other data in the witness's place.
            let last = 4 * MIB - 512;
            let witness = scratch.read(name).split_off(last as usize);
            scratch.patch(name, last, MARKER);
            guest
                .run(&format!("nullproof erase {name} --yes --resume"))
                .exits(3)
                .says("nothing shows");
            scratch.patch(name, last, &witness);
        }
        let erase =
            &guest.ok(&format!("nullproof erase {name} --yes --resume --json")).json()["erase"];
        let done = erase["gaps"][0]["sectors_done"].as_u64().unwrap() * 512;
        assert!(done > 0 && scratch.is_all_zeros(name));
        assert_eq!(erase["bytes_overwritten"], 8 * MIB - done);
        assert_eq!(erase["passes"], json!(["ff", "00"]));
    }
}

fn a_partition_is_not_its_drive(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("yes CONFIDENTIAL-MARKER | dd of=sata bs=64k count=64 iflag=fullblock conv=fsync");
    guest.ok("echo 2048,2048 | sfdisk sata && ln -s $(realpath sata)1 part");
    guest.ok("mke2fs part && mount part /mnt");
    list_shows_the_disks(guest);
    guest.run("nullproof erase sata --method overwrite --yes").exits(3).says("/mnt");
    guest.ok("umount /mnt");

    let mut expected = scratch.read("sata");
    assert!(expected[3 << 20..].windows(MARKER.len()).any(|bytes| bytes == MARKER));
    assert_eq!(guest.ok("nullproof erase part --yes --json").json()["disk"]["kind"], "block");
    expected[1 << 20..2 << 20].fill(0);
    assert!(scratch.read("sata") == expected);
}

fn list_shows_the_disks(guest: &mut Guest) {
    let listed = guest.ok("nullproof list --json").json();
    let disks = listed.as_array().unwrap();
    assert_eq!(disks.len(), 6, "{listed:#}");
    let disk = |serial: &str| disks.iter().find(|disk| disk["serial"] == serial).unwrap();
    let sata = disk("SATA-1");
    assert_eq!((&sata["model"], &sata["bytes"]), (&"Plain-SATA".into(), &(4 * MIB).into()));
    assert_eq!(sata["security"]["supported"], false);
    assert!(sata["in_use"].as_str().unwrap().contains("/mnt"));
    assert_eq!(
        (&disk("NVME-1")["security"], &disk("SAS-1")["in_use"]),
        (&Value::Null, &Value::Null)
    );
    guest.ok("nullproof list").says("Plain-SATA").says("3.0 TiB").says("mounted on /mnt");
    // A drive that somebody may be erasing is sent nothing, but is still shown.
    let traced = "strace -f -e trace=ioctl nullproof inspect big 2>&1";
    guest.ok(&format!("flock big {traced} | grep -c SG_IO | grep -x 0"));
    guest.ok("flock big nullproof list").says("SATA-2").says("may be erasing");
}

fn the_nbd_client_mounts_an_export(scratch: &Scratch, guest: &mut Guest) {
    guest.ok("ip address add 10.0.2.15/24 dev eth0 && ip link set eth0 up");
    guest.ok("nbd-client -N export 10.0.2.9 /dev/nbd0 && mount /dev/nbd0 /mnt");
    guest.ok("cat /mnt/greeting").says("from the host");
    guest.ok("echo from the guest >/mnt/answer && umount /mnt && nbd-client -d /dev/nbd0");
    scratch.ok("debugfs -R 'cat answer' export").says("from the guest");
}
