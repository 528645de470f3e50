//! The formats that go through QEMU's programs, made and judged by `qemu-img`.

use rustix::process::Signal;
use serde_json::Value;

use crate::host::qcow2::EXPORT;
use crate::support::{MARKER, MIB, NULLPROOF, Process, Scratch, wait_for};

/// Our name for the format, and how `qemu-img convert` makes it.
pub const KINDS: [(&str, &str); 18] = [
    ("vmdk", "vmdk"),
    ("vmdk", "vmdk -o subformat=monolithicFlat"),
    ("vmdk", "vmdk -o subformat=twoGbMaxExtentSparse"),
    ("vmdk", "vmdk -o subformat=twoGbMaxExtentFlat"),
    ("vmdk", "vmdk -o subformat=streamOptimized"),
    ("vhd", "vpc"),
    ("vhd", "vpc -o subformat=fixed"),
    ("vhdx", "vhdx -o block_size=1M"),
    ("vhdx", "vhdx -o subformat=fixed,block_size=1M"),
    ("vdi", "vdi"),
    ("vdi", "vdi -o static=on"),
    ("qed", "qed"),
    ("parallels", "parallels"),
    ("qcow2", "qcow2 -c -o compression_type=zstd"),
    ("qcow2", "qcow2 -o extended_l2=on"),
    ("qcow2", "qcow2 -o data_file=vm/data"),
    ("qcow2", "qcow2 -o data_file=vm/data,data_file_raw=on"),
    ("qcow2", "qcow2 -o data_file=vm/data,extended_l2=on,compression_type=zstd"),
];

/// A marked image at `vm/disk`, with whatever other files it has in the same folder.
pub struct Vm {
    pub scratch: Scratch,
    format: &'static str,
    driver: &'static str,
}

impl Vm {
    pub fn new(format: &'static str, how: &'static str) -> Self {
        let scratch = Scratch::new();
        scratch.marked_image("marked", 2 * MIB);
        scratch.ok(&format!("mkdir vm && qemu-img convert -f raw -O {how} marked vm/disk"));
        Self { scratch, format, driver: how.split(' ').next().unwrap() }
    }

    pub fn command(&self, verb: &str) -> String {
        format!("nullproof {verb} vm/disk --format {} --json", self.format)
    }

    pub fn erase(&self) -> Value {
        self.scratch.ok(&self.command("erase --yes")).json()
    }

    pub fn serve(&self, flags: &str) -> Process {
        self.scratch.serve(&format!("vm=vm/disk --format {} {flags}", self.format))
    }

    /// Runs `qemu-io` commands on the image, whoever has locked it.
    pub fn intrude(&self, commands: &str) {
        let image = format!("driver={},file.filename=vm/disk,file.locking=off", self.driver);
        self.scratch.ok(&format!("qemu-io --image-opts {image} {commands}"));
    }

    fn qemu(&self, verb: &str) -> String {
        format!("qemu-img {verb} -f {} vm/disk", self.driver)
    }

    /// What an erase must keep.
    pub fn shape(&self) -> Vec<Value> {
        let info = self.scratch.ok(&self.qemu("info --output json")).json();
        let options = [
            "create-type",
            "compression-type",
            "extended-l2",
            "data-file-raw",
            "refcount-bits",
            "lazy-refcounts",
            "compat",
        ];
        let options = options.map(|key| &info["format-specific"]["data"][key]);
        let sizes = ["format", "virtual-size", "cluster-size"].map(|key| &info[key]);
        sizes.into_iter().chain(options).cloned().collect()
    }

    pub fn holds_marker(&self) -> bool {
        let marker = str::from_utf8(MARKER).unwrap();
        self.scratch.run(&format!("grep -rqa {marker} vm")).code == Some(0)
    }

    #[track_caller]
    pub fn assert_empty(&self) {
        // 63 means that the format has no check.
        let check = self.scratch.run(&self.qemu("check"));
        assert!(matches!(check.code, Some(0 | 63)), "{check:#?}");
        self.scratch.ok(&format!("touch nothing && {} -F raw nothing", self.qemu("compare")));
        assert!(!self.holds_marker());
    }
}

#[test]
fn a_marked_image_of_every_format_fails_verify_and_passes_erase() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    for (format, how) in KINDS {
        let vm = Vm::new(format, how);
        let (scratch, shape) = (&vm.scratch, vm.shape());
        let found = scratch.run(&vm.command("verify")).exits(1).json();
        assert_eq!(found["verification"]["residue_sectors"], 4096, "{how}");
        let before = scratch.ok("b2sum vm/*; stat -c '%n %i' vm/*").stdout;
        scratch.ok(&vm.command("erase --dry-run"));
        assert_eq!(scratch.ok("b2sum vm/*; stat -c '%n %i' vm/*").stdout, before);

        let report = vm.erase();
        let inodes = scratch.ok("stat -c '%n %i' vm/*").stdout;
        assert!(before.ends_with(&inodes), "{how}");
        assert_eq!(report["disk"]["format"], format);
        assert_eq!(report["disk"]["files"].as_array().unwrap().len(), inodes.lines().count());
        assert_eq!(report["verification"]["container"]["residue_bytes"], 0, "{how}");
        assert_eq!(vm.shape(), shape, "{how}");
        vm.assert_empty();
        scratch.ok(&vm.command("verify"));
        let work = "-c 'write -P 9 0 64k' -c 'read -P 9 0 64k' -c 'read -P 0 64k 1M'";
        scratch.ok(&format!("qemu-io -f {} {work} vm/disk", vm.driver));
    }
}

#[test]
fn the_map_of_a_large_image_is_taken_as_empty_only_after_its_erase() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    for format in ["vmdk", "vhdx -o block_size=1M"] {
        let driver = format.split(' ').next().unwrap();
        let vm = Vm::new(driver, driver);
        let (scratch, qemu_io) = (&vm.scratch, format!("qemu-io -f {driver} vm/disk"));
        scratch.ok(&format!("qemu-img create -f {format} vm/disk 100G"));
        scratch.ok(&format!("{qemu_io} -c 'write -P 7 0 64k' -c 'write -P 7 70G 64k'"));
        scratch.run(&vm.command("verify --fail-fast")).exits(1);
        let read = &vm.erase()["verification"];
        assert_eq!(read["hole_bytes"], read["sectors_read"].as_u64().unwrap() * 512);
        assert!(read["container"]["bytes_read"].as_u64().unwrap() >= 128 << 10);
        scratch.ok(&format!("{qemu_io} -c 'read -P 0 0 64k' -c 'read -P 0 70G 64k'"));
    }
}

#[test]
fn a_sample_of_a_large_image_finds_all_of_its_little_data() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    for (format, how) in [
        ("qcow2", "qcow2 -o preallocation=metadata,cluster_size=2M"),
        ("qcow2", "qcow2 -o preallocation=metadata,cluster_size=2M,extended_l2=on"),
        ("qcow2", "qcow2 -o data_file=vm/data,data_file_raw=on,cluster_size=2M"),
        ("vmdk", "vmdk -o subformat=monolithicFlat"),
        ("vhd", "vpc -o subformat=fixed,force_size=on"),
        ("vdi", "vdi -o static=on"),
        ("vhdx", "vhdx -o block_size=1M"),
        ("vhdx", "vhdx -o block_size=256M"),
        ("vhdx", "vhdx -o subformat=fixed,block_state_zero=off"),
    ] {
        let driver = how.split(' ').next().unwrap();
        let vm = Vm { scratch: Scratch::new(), format, driver };
        vm.scratch.ok(&format!("mkdir vm && qemu-img create -f {how} vm/disk 70G"));
        // On both sides of the first entry in a VHDX's table that is not a block's, and far behind.
        let sectors = [(4 << 21) - 1, 4 << 21, 123_456_789_u64];
        let writes = sectors.map(|lba| format!("-c 'write -P 7 {} 512'", lba * 512));
        vm.scratch.ok(&format!("qemu-io -f {driver} vm/disk {}", writes.join(" ")));
        let verify = vm.command("verify --coverage 0.1");
        let read = &vm.scratch.run(&verify).exits(1).json()["verification"];
        assert_eq!(read["residue_sectors"], 3, "{how}");
        assert!(read["allocated"]["bytes"].as_u64().unwrap() < 1 << 30, "{how}: {read}");
    }
}

#[test]
fn a_sample_of_an_overlay_finds_the_little_data_of_every_image_in_its_chain() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    for (base, top) in [
        ("qcow2 -o data_file=vm/data,data_file_raw=on,cluster_size=2M", "extended_l2=on"),
        ("vhdx -o block_size=1M", "compression_type=zstd"),
        ("vpc -o subformat=fixed,force_size=on", "extended_l2=on"),
        ("raw", "data_file=vm/data"),
        ("vdi", "data_file=vm/data"),
    ] {
        let (scratch, driver) = (Scratch::new(), base.split(' ').next().unwrap());
        scratch.ok(&format!("mkdir vm && qemu-img create -f {base} vm/base 70G"));
        scratch.ok(&format!("qemu-io -f {driver} -c 'write -P 7 60G 512' vm/base"));
        scratch.ok(&format!("qemu-img create -f qcow2 -b base -F {driver} vm/middle 71G"));
        scratch.ok(&format!("qemu-img create -f qcow2 -o {top} -b middle -F qcow2 vm/top"));
        scratch.ok("qemu-io -c 'write -P 7 72000M 512' vm/middle");
        scratch.ok("qemu-io -c 'write -P 7 9G 512' vm/top");
        let verify = "nullproof verify vm/top --format qcow2 --coverage 0.1 --json";
        let read = &scratch.run(verify).exits(1).json()["verification"];
        assert_eq!(read["residue_sectors"], 3, "{base}");
        assert!(read["allocated"]["bytes"].as_u64().unwrap() < 1 << 30, "{base}: {read}");
    }
}

#[test]
fn no_format_leaves_a_marker_in_the_host_file_system() {
    needs!("root", "mkfs.ext4", "qemu-img", "qemu-nbd");
    let scratch = Scratch::new();
    scratch.marked_image("marked", MIB);
    scratch.ok("truncate -s 256M host.img && mkfs.ext4 -q -b 4096 host.img");
    let mount = scratch.mount("-o loop host.img", "host");
    let each = |command: &dyn Fn(&str, &str) -> String| {
        for (index, (format, how)) in KINDS.into_iter().enumerate() {
            scratch.ok(&format!(
                "mkdir -p host/{index}/vm && cd host/{index} && {}",
                command(format, how)
            ));
        }
    };
    // All are made first, so that none can cover up the blocks that another has freed.
    each(&|_, how| format!("qemu-img convert -f raw -O {how} ../../marked vm/disk && sync vm/*"));
    assert!(scratch.markers_in("host.img") >= 16 * 2048);
    each(&|format, _| format!("nullproof erase vm/disk --format {format} --yes --reclaim"));
    drop(mount);
    assert_eq!(scratch.markers_in("host.img"), 0);
}

#[test]
fn an_erase_reaches_what_the_guest_cannot_see() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    for (format, how, verdict) in [
        ("vmdk", "vmdk -o zeroed_grain=on", 0),
        ("qcow2", "qcow2 -o extended_l2=on", 1),
        ("qcow2", "qcow2 -o data_file=vm/data", 1),
    ] {
        let vm = Vm::new(format, how);
        vm.scratch.ok("qemu-io -c 'write -z 0 2M' vm/disk");
        assert!(vm.holds_marker());
        let remark = if verdict == 0 { "Not judged" } else { "that the guest cannot see" };
        vm.scratch.run(&vm.command("verify")).exits(verdict).says(remark);
        vm.erase();
        vm.assert_empty();
    }
}

#[test]
fn a_kill_before_any_change_of_an_erase_can_be_finished() {
    needs!("qemu-img", "qemu-nbd", "strace");
    for (format, how) in [KINDS[2], KINDS[6], KINDS[9], KINDS[17]] {
        let vm = Vm::new(format, how);
        let (scratch, shape) = (&vm.scratch, vm.shape());
        let files = scratch.ok("cp -r vm original && printf -- '-P %s ' vm/*").stdout;
        for call in ["pwrite64", "ftruncate"] {
            for step in 1.. {
                scratch.ok("rm -rf state vm && cp -r original vm");
                let kill = format!("-e trace={call} -e inject={call}:signal=KILL:when={step}");
                let erase = vm.command("erase --yes");
                if scratch.run(&format!("strace -f -b execve -o trace {files} {kill} {erase}")).code
                    == Some(0)
                {
                    assert!(step > 1);
                    break;
                }
                assert!(step < 50);
                if vm.holds_marker() {
                    assert_ne!(scratch.run(&vm.command("verify")).code, Some(0), "{how} {step}");
                }
                vm.erase();
                assert_eq!(vm.shape(), shape, "{how}: {call} {step}");
                vm.assert_empty();
            }
        }
    }
}

#[test]
fn the_first_version_of_the_note_of_an_unfinished_erase_is_read() {
    needs!("qemu-img", "qemu-nbd");
    let vm = Vm::new("vdi", "vdi");
    let shape = vm.shape();
    let note = "nullproof unfinished erase\n\
        {\"version\":1,\"format\":\"vdi\",\"variant\":\"growing\",\"size\":2097152}\n";
    vm.scratch.patch("vm/disk", 0, note.as_bytes());
    vm.scratch.run("nullproof erase vm/disk --yes").exits(3).says("erase was interrupted");
    vm.scratch.run("nullproof erase vm/disk --yes --format qed").exits(3).says("half-erased vdi");
    vm.scratch.run(&vm.command("verify")).exits(3).says("half erased");
    vm.erase();
    assert_eq!(vm.shape(), shape);
    vm.assert_empty();
}

#[test]
fn a_large_thin_disk_is_erased_on_a_host_with_no_room_for_more() {
    needs!("root", "qemu-img", "qemu-nbd", "qemu-io");
    for (format, how) in [("vdi", "vdi"), KINDS[2]] {
        let vm = Vm::new(format, how);
        let _host = vm.scratch.mount("-t tmpfs -o size=4M none", "vm");
        vm.scratch.ok(&format!("qemu-img create -f {how} vm/disk 5G"));
        vm.scratch.ok("qemu-io -c 'write -s marked 4500M 1M' vm/disk");
        let shape = vm.shape();
        vm.scratch.ok(&vm.command("erase --yes --mode sampled"));
        assert_eq!(vm.shape(), shape);
        assert!(!vm.holds_marker());
    }
}

#[test]
fn an_encrypted_image_is_erased_without_its_key() {
    needs!("qemu-img", "qemu-nbd");
    let how = "qcow2 --object secret,id=k,data=x -o encrypt.format=aes,encrypt.key-secret=k";
    let vm = Vm::new("qcow2", how);
    vm.scratch.run(&vm.command("verify")).exits(3).says("without its key");
    assert!(vm.erase()["limits"].to_string().contains("is not encrypted"));
    crate::host::qcow2::assert_empty(&vm.scratch, "vm/disk", 2 * MIB);
}

#[test]
fn a_dirty_image_is_read_and_erased_without_a_repair() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    let vm = Vm::new("qcow2", "qcow2 -o lazy_refcounts=on");
    vm.scratch.run("qemu-img resize vm/disk 4M; qemu-io -c 'write 3M 4k' -c 'sigraise 9' vm/disk");
    vm.scratch.ok("qemu-img info --output json vm/disk").says("\"dirty-flag\": true");
    let before = vm.scratch.read("vm/disk");
    let found = vm.scratch.run(&vm.command("verify")).exits(1).json();
    assert_eq!(found["verification"]["residue_sectors"], 4096 + 8);
    assert!(vm.scratch.read("vm/disk") == before);
    vm.erase();
    crate::host::qcow2::assert_empty(&vm.scratch, "vm/disk", 4 * MIB);
}

#[test]
fn a_qcow2_image_on_a_block_device_is_erased_to_the_end_of_the_device() {
    needs!("root", "losetup", "qemu-img", "qemu-nbd", "qemu-io");
    for options in ["", "-o extended_l2=on"] {
        let scratch = Scratch::new();
        scratch.marked_image("marked", 2 * MIB);
        scratch.marked_image("volume", 6 * MIB);
        let device = scratch.attach("volume", "");
        scratch.ok(&format!("qemu-img convert -f raw -O qcow2 {options} marked {device}"));
        scratch.run(&format!("nullproof verify {device} --format qcow2")).exits(1);
        for _ in 0..2 {
            let ran = scratch.ok(&format!("nullproof erase {device} --format qcow2 --yes --json"));
            assert!(!ran.stdout.contains("raw bytes"));
            crate::host::qcow2::assert_empty(&scratch, &device.to_string(), 2 * MIB);
        }
        let server = scratch.serve(&format!("{device} --format qcow2"));
        scratch.ok(&format!("qemu-io -f raw -c 'write -P 6 0 2M' {EXPORT}"));
        drop(server);
        scratch.ok(&format!("qemu-img check {device} && qemu-io -c 'read -P 6 0 2M' {device}"));
    }
}

#[test]
fn a_served_image_takes_writes_and_an_erase_and_outlives_a_kill() {
    needs!("qemu-img", "qemu-nbd", "qemu-io");
    for (format, how) in [KINDS[2], KINDS[5], KINDS[7], KINDS[12], KINDS[17]] {
        let vm = Vm::new(format, how);
        let scratch = &vm.scratch;
        let mut server = scratch.serve(&format!("vm=vm/disk --format {format}"));
        scratch.ok(&format!("qemu-img compare -f raw -F raw marked {EXPORT}"));
        scratch.ok(&format!("qemu-io -f raw -c 'write -P 5 1000 9k' {EXPORT}"));
        scratch.ok("nullproof erase --control ctl.sock vm --yes");
        assert!(!vm.holds_marker());
        scratch.ok(&format!("qemu-io -f raw -c 'read -P 0 0 2M' -c 'write -P 6 5k 1k' {EXPORT}"));
        scratch.run("nullproof verify --control ctl.sock vm").exits(1);
        scratch.ok(&format!("qemu-io -f raw -c 'write -P 7 1M 1k' {EXPORT}"));
        server.signal(Signal::KILL);
        server.wait();
        wait_for("qemu-nbd to end", || scratch.run("flock -n vm/disk true").code == Some(0));
        let work = "-c 'read -P 6 5k 1k' -c 'read -P 7 1M 1k'";
        scratch.ok(&format!("qemu-io -f {} {work} vm/disk", vm.driver));
    }
}

#[test]
fn only_raw_and_plain_qcow2_do_without_qemu() {
    needs!("qemu-img");
    for ((format, how), exit) in
        [(("raw", "raw"), 0), (("qcow2", "qcow2"), 0), (KINDS[1], 3), (KINDS[9], 3), (KINDS[13], 3)]
    {
        let vm = Vm::new(format, how);
        let erase = format!("PATH=/nowhere {NULLPROOF} erase vm/disk --format {format} --yes");
        let ran = vm.scratch.run(&erase).exits(exit);
        assert_eq!(ran.stderr.contains("qemu-utils"), exit == 3);
    }
}

#[test]
fn formats_mix_in_one_command() {
    needs!("qemu-img", "qemu-nbd");
    let vm = Vm::new("vhd", "vpc");
    vm.scratch.ok("qemu-img convert -O qcow2 marked vm/second && cp marked vm/third");
    vm.scratch.ok("nullproof erase vm/* --format vm/disk=vhd --format vm/second=qcow2 --yes");
    vm.assert_empty();
}
