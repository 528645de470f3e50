//! An overwrite earns Clear only where it lands on the old data. The file system's own device is
//! the judge.

use serde_json::Value;

use crate::support::{MARKER, MIB, Scratch};

const XFS: &str = "mkfs.xfs -q -m reflink=1";

fn codes(report: &Value) -> Vec<&str> {
    report["limit_codes"].as_array().unwrap().iter().filter_map(Value::as_str).collect()
}

fn keeps_old_blocks(disk: &Value) -> bool {
    disk["unreached"].as_array().unwrap().iter().any(|part| part["kind"] == "old-blocks")
}

impl Scratch {
    fn has_marker(&self, name: &str) -> bool {
        self.run(&format!("grep -aq {} {name}", str::from_utf8(MARKER).unwrap())).code == Some(0)
    }

    /// The plan and the report agree, and so does `check`.
    fn erase_for_category(&self, target: &str) -> Value {
        let plan = self.ok(&format!("nullproof erase {target} --dry-run --json")).json();
        self.ok(&format!("rm -f r.json*; nullproof erase {target} --yes --report r.json"));
        self.ok("nullproof check r.json --signers state/allowed_signers");
        let report = self.json("r.json");
        assert_eq!(plan["category"], report["erase"]["category"], "{plan:#}{report:#}");
        assert_eq!(plan["unreached"], report["disk"]["unreached"]);
        assert_eq!(keeps_old_blocks(&plan), plan["category"].is_null());
        report
    }
}

#[test]
fn the_category_follows_what_the_hosts_device_keeps() {
    needs!("root", "mkfs.btrfs", "mkfs.xfs", "mkfs.ext4", "chattr", "qemu-img");
    let (plain, btrfs, ext4) = ("cp data host/d", "mkfs.btrfs -q", "mkfs.ext4 -q");
    let in_place = "touch host/d; chattr +C host/d; cat data >host/d";
    let reflinked = "cp data host/d; cp --reflink=always host/d host/copy";
    for (make, options, fill, format, code) in [
        (ext4, "", plain, "raw", None),
        (XFS, "", plain, "raw", None),
        (btrfs, "", in_place, "raw", None),
        (btrfs, "-o nodiscard", plain, "raw", Some("copy-on-write")),
        (
            btrfs,
            "-o nodiscard",
            "qemu-img convert -O vdi data host/d",
            "vdi",
            Some("copy-on-write"),
        ),
        (btrfs, "-o nodiscard,compress=zstd", plain, "raw", Some("compressed-extents")),
        (XFS, "", reflinked, "raw", Some("shared-extents")),
        (ext4, "-o data=journal", plain, "raw", Some("data-journal")),
    ] {
        let scratch = Scratch::new();
        let (mount, _device) = scratch.file_system(make, options);
        scratch.marked_image("data", 2 * MIB);
        scratch.ok(&format!("{fill}; sync -f host"));
        let report = scratch.erase_for_category(&format!("host/d --format {format}"));
        drop(mount);
        assert!(code.is_none_or(|code| codes(&report).contains(&code)), "{report:#}");
        assert_eq!(report["erase"]["category"].is_null(), code.is_some(), "{report:#}");
        if code != Some("compressed-extents") {
            assert_eq!(scratch.has_marker("host.fs"), code.is_some(), "{make} {options} {fill}");
        }
    }
}

#[test]
fn later_erases_by_any_name_remember_shared_extents() {
    needs!("root", "mkfs.xfs");
    let scratch = Scratch::new();
    let _host = scratch.file_system(XFS, "");
    scratch.marked_image("host/d", MIB);
    scratch.ok("cp --reflink=always host/d host/copy");
    scratch.erase_for_category("host/d");
    let device = scratch.attach("host/d", "");
    assert!(
        codes(&scratch.erase_for_category(&device.to_string())).contains(&"earlier-old-blocks")
    );
    drop(device);
    scratch.ok("mv host/d host/renamed");
    assert!(codes(&scratch.erase_for_category("host/renamed")).contains(&"earlier-old-blocks"));
    scratch.ok("nullproof render r.json --output r.html");
    assert!(scratch.holds("r.html", "OLD BLOCKS NOT REACHED"));
    // The copy is now alone with the blocks.
    assert_eq!(scratch.erase_for_category("host/copy")["erase"]["category"], "clear");
}

/// Btrfs copies once more an extent that a snapshot has had, and nothing shows that beforehand.
#[test]
fn an_overwrite_that_is_seen_to_move_earns_no_category() {
    needs!("root", "mkfs.btrfs", "btrfs", "chattr");
    let scratch = Scratch::new();
    let _host = scratch.file_system("mkfs.btrfs -q", "-o commit=1");
    scratch.marked_image("data", 2 * MIB);
    scratch.ok(
        "touch host/d; chattr +C host/d; cat data >host/d; btrfs subvolume snapshot host host/s
                btrfs subvolume delete -c host/s; btrfs subvolume sync host",
    );
    let report = scratch.ok("nullproof erase host/d --yes --json").json();
    assert!(codes(&report).contains(&"extents-moved"), "{report:#}");
    assert!(report["erase"]["category"].is_null());
}

#[test]
fn an_erase_that_would_fill_the_host_is_refused() {
    needs!("root", "mkfs.xfs");
    let scratch = Scratch::new();
    let _host = scratch.file_system(XFS, "");
    scratch.marked_image("host/d", 16 * MIB);
    scratch.ok("cp --reflink=always host/d host/copy; sync -f host
                fallocate -l $(($(df -B1 --output=avail host | tail -1) - (8 << 20))) host/others");
    scratch.run("nullproof erase host/d --yes").exits(3).says("would allocate");
    let device = scratch.attach("host/d", "");
    scratch.run(&format!("nullproof erase {device} --yes")).exits(3).says("would allocate");
    scratch.ok("cmp host/d host/copy");
}

#[test]
fn a_lower_layer_is_never_copied_up_or_called_clear() {
    needs!("root", "mkfs.ext4");
    let scratch = Scratch::new();
    let _host = scratch.file_system("mkfs.ext4 -q", "");
    scratch.ok("mkdir host/lower");
    scratch.marked_image("host/lower/d", MIB);
    let _overlay = scratch.overlay();
    scratch.run("nullproof erase both/d --dry-run").exits(3).says("lower layer");
    assert!(!scratch.path("host/upper/d").exists());
    scratch.patch("both/d", 0, b"guest");
    assert!(codes(&scratch.erase_for_category("both/d")).contains(&"lower-layer"));
    scratch.marked_image("both/new", MIB);
    let new = scratch.erase_for_category("both/new");
    assert!(new["erase"]["category"] == "clear" || scratch.holds("r.json", "this kernel tells"));
}

#[test]
fn an_overlay_keeps_what_its_upper_layer_keeps() {
    needs!("root", "mkfs.ext4", "mkfs.btrfs");
    for (make, options, code) in [
        ("mkfs.ext4 -q", "-o data=journal", "data-journal"),
        ("mkfs.btrfs -q", "", "copy-on-write"),
    ] {
        let scratch = Scratch::new();
        let _host = scratch.file_system(make, options);
        let _overlay = scratch.overlay();
        scratch.marked_image("both/d", MIB);
        assert!(codes(&scratch.erase_for_category("both/d")).contains(&code));
    }
}

#[test]
fn a_file_system_that_writes_in_place_may_lie_on_one_that_does_not() {
    needs!("root", "mkfs.btrfs", "mkfs.ext4");
    let scratch = Scratch::new();
    let _host = scratch.file_system("mkfs.btrfs -q", "");
    scratch.ok("truncate -s 16M host/inner.fs; mkfs.ext4 -q host/inner.fs");
    let device = scratch.attach("host/inner.fs", "");
    let _inner = scratch.mount(&device.to_string(), "inner");
    scratch.marked_image("inner/d", MIB);
    assert!(codes(&scratch.erase_for_category("inner/d")).contains(&"copy-on-write"));
}
