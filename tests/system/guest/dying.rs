//! A guest's NVMe and SCSI disks with bad sectors.

use serde_json::json;

use super::machine::{Guest, can_boot};
use crate::support::{MIB, Scratch};

#[test]
fn sick_nvme_and_scsi_disks_are_erased_as_far_as_they_can_be() {
    if !can_boot() {
        return;
    }
    let scratch = Scratch::new();
    let rule = |lines: &str| format!("[inject-error]\n{lines}\n");
    scratch.write("write", rule("event = \"write_aio\"\niotype = \"write\"\nsector = \"1001\""));
    scratch.write("flush", rule("event = \"flush_to_disk\"\niotype = \"flush\""));
    let disks = [
        ("nvme-write", "write", "nvme-ns,nsid=1", "/dev/nvme0n1"),
        ("nvme-flush", "flush", "nvme-ns,nsid=2", "/dev/nvme0n2"),
        ("scsi-write", "write", "scsi-hd,werror=report,scsi-id=0", "scsi-write"),
        ("scsi-flush", "flush", "scsi-hd,werror=report,scsi-id=1", "scsi-flush"),
    ];
    let mut devices = String::from("-device nvme,serial=SICK -device virtio-scsi-pci ");
    for (name, rules, device, _) in disks {
        scratch.marked_image(name, MIB);
        devices += &format!(
            "-drive if=none,id={name},format=raw,file=blkdebug:{rules}:{name} \
             -device {device},drive={name} "
        );
    }
    scratch.marked_image("zoned", MIB);
    devices += "-drive if=none,id=z,format=raw,file=zoned -device nvme-ns,nsid=3,drive=z,\
                zoned=on,zoned.zone_size=256K,logical_block_size=4096,physical_block_size=4096";
    let mut guest = Guest::boot(&scratch, &devices);
    guest.find_disk("scsi-write", "virtio*/host*/target*:0:0/*");
    guest.find_disk("scsi-flush", "virtio*/host*/target*:0:1/*");
    guest.ok("until [ $(ls /dev/nvme0n? | wc -l) = 3 ]; do sleep 0.1; done");
    for (name, rules, _, target) in disks {
        let line = format!("nullproof erase {target} --method overwrite --yes --json");
        let report = guest.run(&line).json();
        let image = scratch.read(name);
        let left = image.chunks(512).zip(0..).filter(|(sector, _)| *sector != [0; 512]);
        let left = Vec::from_iter(left.map(|(_, lba)| json!({"lba": lba, "sectors": 1})));
        assert_eq!(left.len(), usize::from(rules == "write"), "{name}: {report:#}");
        assert_eq!(report["erase"]["unwritable"], json!(left), "{name}");
        assert_ne!(report["verdict"], "passed");
        assert!(!report["reasons"].to_string().contains("were accepted"), "{report:#}");
    }
    guest.run("nullproof erase /dev/nvme0n3 --method overwrite --yes").exits(3).says("zones");
}
