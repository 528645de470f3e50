//! Disks with bad sectors, exported by QEMU and nbdkit.

use rustix::process::Signal;
use serde_json::json;

use crate::support::{MARKER, MIB, Mount, Scratch, wait_for};

const EXPORT: &str = "'nbd+unix:///?socket=s'";

#[test]
fn an_erase_clears_every_sector_but_the_unwritable_ones() {
    needs!("qemu-nbd");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 16 * MIB);
    let bad = [4001, 4002, 4003, 4100, 32_767];
    let rule = |sector| {
        format!(
            "[inject-error]\nevent = \"write_aio\"\niotype = \"write\"\nsector = \"{sector}\"\n"
        )
    };
    scratch.write("rules", bad.map(rule).concat());
    let _export = scratch.spawn("qemu-nbd -f raw -t -k $PWD/s blkdebug:rules:d.img 2>/dev/null");
    wait_for("the export", || scratch.path("s").exists());
    let report = scratch
        .run(&format!("nullproof erase {EXPORT} --yes --json"))
        .exits(1)
        .says("Destroy the disk")
        .json();
    let runs = json!([{"lba": 4001, "sectors": 3}, {"lba": 4100, "sectors": 1}, {"lba": 32_767, "sectors": 1}]);
    assert_eq!(
        (&report["erase"]["unwritable"], &report["verification"]["residue"]),
        (&runs, &runs)
    );
    let image = scratch.read("d.img");
    let left = image.chunks(512).zip(0..).filter(|(sector, _)| sector.starts_with(MARKER));
    assert_eq!(Vec::from_iter(left.map(|(_, lba)| lba)), bad);
}

#[test]
fn a_read_back_stops_in_a_bad_area() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 64 * MIB);
    // Each read of a single sector fails, but only once the test lets it.
    let hold = "[ $3 != 512 ] || [ $4 = 0 ] || { echo >>held; until [ -e go ]; do sleep 0.05; done; }; echo EIO >&2; exit 1";
    let _export = scratch.serve_by_script(hold, ":");
    let mut verify = scratch.spawn(&format!("nullproof verify {EXPORT} >log 2>&1"));
    wait_for("the narrowing", || scratch.path("held").exists());
    verify.signal(Signal::TERM);
    wait_for("the request to stop", || scratch.holds("log", "stopping"));
    scratch.write("go", "");
    assert_eq!((verify.wait(), scratch.read("held").len()), (Some(4), 1));
}

#[test]
fn an_unreadable_sector_behind_qemu_nbd_costs_only_that_sector() {
    needs!("qemu-nbd");
    for lba in [0, 3000] {
        let scratch = Scratch::new();
        scratch.marked_image("d.img", 4 * MIB);
        let rule = "[inject-error]\nevent = \"read_aio\"\niotype = \"read\"\nsector = ";
        scratch.write("rules", format!("{rule}\"{lba}\"\n"));
        let _export =
            scratch.spawn("qemu-nbd -f raw -t -k $PWD/s blkdebug:rules:d.img 2>/dev/null");
        wait_for("the export", || scratch.path("s").exists());
        let report = scratch.run(&format!("nullproof erase {EXPORT} --yes --json")).json();
        assert_ne!(report["verdict"], "passed");
        assert_eq!(report["verification"]["unreadable"], json!([{"lba": lba, "sectors": 1}]));
        assert!(scratch.read("d.img").iter().all(|byte| *byte == 0));
    }
}

#[test]
fn an_erase_goes_past_a_part_that_the_server_protects() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 4 * MIB);
    let _export =
        scratch.spawn("nbdkit -f -U s --filter=protect file d.img protect=1048576-1049599 2>log");
    wait_for("the export", || scratch.path("s").exists());
    let report = scratch.run(&format!("nullproof erase {EXPORT} --yes --json")).exits(1).json();
    assert_eq!(report["erase"]["unwritable"], json!([{"lba": 2048, "sectors": 2}]));
    assert_eq!(report["verification"]["residue"], report["erase"]["unwritable"]);
}

#[test]
fn sectors_that_failed_in_a_passing_outage_are_written_in_the_end() {
    needs!("nbdkit");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 256 << 10);
    // From the first long write on, 30 writes fail.
    let outage = "[ $3 -le 512 ] && [ ! -e failed ] || [ $(cat failed | wc -l) -ge 30 ] || \
                  { echo >>failed; echo EIO >&2; exit 1; }";
    let _export = scratch.serve_by_script(":", outage);
    let report = scratch.ok(&format!("nullproof erase {EXPORT} --yes --json")).json();
    assert_eq!((scratch.read("failed").len(), &report["erase"]["unwritable"]), (30, &json!([])));
    assert!(scratch.is_all_zeros("d.img"));
}

#[test]
fn a_request_for_progress_does_not_end_a_server() {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    let server = scratch.serve("d=d.img");
    server.signal(Signal::USR1);
    scratch.ok("nullproof erase --control ctl.sock d --yes");
}

#[test]
fn a_flush_that_fails_is_a_doubt_and_leaves_no_data() {
    needs!("root", "nbdkit", "nbdfuse", "losetup", "qemu-img");
    for format in ["export", "raw", "qcow2", "vdi"] {
        let scratch = Scratch::new();
        scratch.marked_image("plain.img", 2 * MIB);
        let made = if format == "export" { "raw" } else { format };
        scratch.ok(&format!(
            "qemu-img convert -O {made} plain.img d.img && truncate -s 4M d.img && mkdir mnt"
        ));
        let _export = scratch.spawn(
            "nbdkit -f -U s eval get_size='stat -c %s d.img' flush='echo EIO >&2; exit 1' \
             pread='dd if=d.img skip=$4 count=$3 iflag=count_bytes,skip_bytes status=none' \
             pwrite='dd of=d.img bs=1M seek=$4 conv=notrunc oflag=seek_bytes status=none' 2>log",
        );
        wait_for("the export", || scratch.path("s").exists());
        let erase = |target: &str| scratch.run(&format!("nullproof erase {target} --yes --json"));
        let report = if format == "export" {
            erase(EXPORT).exits(4).json()
        } else {
            let _fuse = scratch.spawn(&format!("nbdfuse mnt {EXPORT}"));
            wait_for("the file", || scratch.path("mnt/nbd").exists());
            let _mount = Mount(scratch.path("mnt"));
            // A qcow2 file would have to grow, and this one cannot.
            let device = (format != "vdi").then(|| scratch.attach("mnt/nbd", ""));
            let target = device.as_ref().map_or("mnt/nbd".into(), ToString::to_string);
            erase(&format!("{target} --format {format}")).json()
        };
        assert_ne!(report["verdict"], "passed", "{format}");
        assert!(report["reasons"].to_string().contains("could not be flushed"), "{report:#}");
        let image = scratch.read("d.img");
        assert!(!image.windows(MARKER.len()).any(|it| it == MARKER), "{format}: {report:#}");
    }
}
