//! The kinds of disk. A new row gets every guarantee, by every way in.
//!
//! The commands are bash, with the functions of `shell.sh`. Each kind is made twice, with `$name`
//! as `disk` and as `other`.

pub struct Kind {
    pub name: &'static str,
    /// Turns the sectors in the file `plain` into the file `$name.img`. Of a set of files
    /// `$name.*`, that is a second name for the first. `$scripts` is this folder.
    pub pack: &'static str,
    /// Makes a disk of `fs/$name.img`, at `path`.
    pub attach: &'static str,
    pub path: &'static str,
    /// The name by which other programs use the disk, if not `path`.
    pub alias: Option<&'static str>,
    /// What nullproof is told to open.
    pub target: &'static str,
    pub format: Option<&'static str>,
    /// For a disk in a guest: QEMU's devices, one for each path, without their drives. `$serial` is
    /// the disk's, and `$index` is 0 or 1.
    pub devices: &'static [&'static str],
    /// For an eMMC, whose boot areas are its hidden sectors. It needs a newer QEMU.
    pub is_emmc: bool,
    /// The report's `disk.protocol`, if that is a real drive's.
    pub protocol: Option<&'static str>,
    /// How many of its last sectors are hidden from the host.
    pub hidden_sectors: usize,
    /// Why `--method auto` is refused, so that only `overwrite` erases it.
    pub why_no_auto: Option<&'static str>,
    /// Whether `auto` is the drive's own erase, which cannot be stopped.
    pub erases_itself: bool,
    /// Whether it is behind a server, which shows neither its other users nor which disk it has.
    pub is_remote: bool,
    /// Whether it is never written, so that every erase of it is refused.
    pub is_evidence: bool,
}

impl Kind {
    pub fn is_in_guest(&self) -> bool {
        !self.devices.is_empty()
    }

    /// Whether the test can act while the disk holds a request.
    pub fn can_hold_requests(&self) -> bool {
        !self.is_emmc
    }
}

const IMAGE: Kind = Kind {
    name: "raw",
    pack: "cp plain $name.img",
    attach: ":",
    path: "fs/$name.img",
    target: "fs/disk.img",
    format: None,
    alias: None,
    devices: &[],
    is_emmc: false,
    protocol: None,
    hidden_sectors: 0,
    why_no_auto: None,
    erases_itself: false,
    is_remote: false,
    is_evidence: false,
};

const DEVICE: Kind = Kind { path: "$name", target: "disk", ..IMAGE };

pub const KINDS: &[Kind] = &[
    IMAGE,
    Kind {
        name: "emulated",
        attach: "nullproof emulate fs/$name.img --hpa 1024",
        hidden_sectors: 1024,
        erases_itself: true,
        ..IMAGE
    },
    Kind {
        name: "qcow2",
        pack: "qemu-img convert -f raw -O qcow2 plain $name.img",
        format: Some("qcow2"),
        ..IMAGE
    },
    Kind {
        name: "vdi",
        pack: "qemu-img convert -f raw -O vdi plain $name.img",
        format: Some("vdi"),
        ..IMAGE
    },
    Kind { name: "encrypted", attach: "give_key $name", ..IMAGE },
    Kind { name: "loop", attach: "attach $name fs/$name.img", ..DEVICE },
    Kind {
        name: "partition",
        pack: "dd if=plain of=$name.img bs=1M seek=1 && truncate -s +1M $name.img",
        attach: "attach whole-$name --partscan fs/$name.img && addpart whole-$name 1 2048 $sectors \
                 && ln -s $(readlink whole-$name)p1 $name && await test -b $name",
        ..DEVICE
    },
    Kind {
        name: "nbd",
        attach: "start nbd-$name qemu-nbd -f raw --cache=none --persistent --shared=16 \
                 --socket=$PWD/$name fs/$name.img && await qemu-img info nbd+unix:///?socket=$name",
        target: "nbd+unix:///?socket=disk",
        is_remote: true,
        ..DEVICE
    },
    Kind {
        name: "split",
        pack: "split -d -b 2M plain $name. && ln $name.00 $name.img",
        path: "fs/$name.00",
        target: "fs/disk.00",
        format: Some("split"),
        is_evidence: true,
        ..IMAGE
    },
    Kind {
        name: "ewf",
        pack: "python3 \"$scripts/pack_ex01.py\" plain $name && ln $name.Ex01 $name.img",
        path: "fs/$name.Ex01",
        target: "fs/disk.Ex01",
        format: Some("ewf"),
        is_evidence: true,
        ..IMAGE
    },
    Kind {
        name: "ata",
        attach: "find_by_serial $name ata-$name",
        devices: &["ide-hd,bus=ide.$index,serial=$serial"],
        protocol: Some("ata"),
        why_no_auto: Some("QEMU's ATA disk has no erasing command, and this way names no method"),
        ..DEVICE
    },
    Kind {
        name: "nvme",
        attach: "find_by_serial $name nvme-$name",
        devices: &["nvme,serial=$serial"],
        protocol: Some("nvme"),
        erases_itself: true,
        ..DEVICE
    },
    Kind {
        name: "scsi",
        attach: "find_by_serial $name scsi-$name",
        devices: &["scsi-hd,bus=first.0,serial=$serial"],
        protocol: Some("scsi"),
        ..DEVICE
    },
    Kind {
        name: "two-paths",
        attach: "find_by_serial $name two-paths-$name 1 && find_by_serial second-$name two-paths-$name 2",
        alias: Some("second-disk"),
        devices: &[
            "scsi-hd,bus=first.0,serial=$serial,wwn=0x5000c500a1b2c3d$index",
            "scsi-hd,bus=second.0,serial=$serial,wwn=0x5000c500a1b2c3d$index",
        ],
        protocol: Some("scsi"),
        ..DEVICE
    },
    Kind {
        name: "emmc",
        // QEMU gives every eMMC one serial, so only a disk of another kind can be the other one.
        attach: "if [ $name = disk ]; then find_emmc disk; else find_by_serial other emmc-other; fi",
        devices: &["emmc,boot-partition-size=524288"],
        is_emmc: true,
        protocol: Some("mmc"),
        hidden_sectors: 2048,
        ..DEVICE
    },
];
