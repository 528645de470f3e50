//! qcow2 images, made and checked by QEMU's tools.

use serde_json::Value;

use crate::support::{MARKER, MIB, Scratch};

pub const ERASE: &str = "nullproof erase disk --format qcow2 --yes --json";
pub const VERIFY: &str = "nullproof verify disk --format qcow2 --json";
pub const EXPORT: &str = "'nbd+unix:///?socket=nbd.sock'";
/// More than the header and the refcounts of an empty image have.
const FEW_BYTES: usize = 200;

/// `disk` is a qcow2 image of `marked`.
fn marked_qcow2(options: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("marked", 2 * MIB);
    scratch.ok(&format!("qemu-img convert -f raw -O qcow2 {options} marked disk"));
    scratch
}

fn info(scratch: &Scratch, image: &str) -> Value {
    scratch.ok(&format!("qemu-img info -f qcow2 --output json {image}")).json()
}

#[track_caller]
pub fn assert_empty(scratch: &Scratch, image: &str, size: u64) {
    scratch.ok(&format!("qemu-img check -f qcow2 {image}"));
    let info = info(scratch, image);
    assert_eq!(info["virtual-size"], size);
    assert!(info.get("snapshots").is_none() && info.get("backing-filename").is_none());
    let map = scratch.ok(&format!("qemu-img map -f qcow2 --output json {image}")).json();
    assert!(map.as_array().unwrap().iter().all(|extent| extent["data"] == false));
    assert!(scratch.read(image).iter().filter(|byte| **byte != 0).count() < FEW_BYTES);
}

#[test]
fn an_erase_empties_the_container_of_every_kind_of_image() {
    needs!("qemu-img", "qemu-io");
    for options in [
        "",
        "-c",
        "-o compat=0.10",
        "-o cluster_size=512",
        "-o cluster_size=4096,refcount_bits=2",
        "-o preallocation=falloc,lazy_refcounts=on",
    ] {
        let scratch = marked_qcow2(options);
        scratch.ok("qemu-img snapshot -c before disk && qemu-io -c 'write -P 7 1M 100k' disk");
        let before = info(&scratch, "disk");
        scratch.ok(ERASE);
        assert_empty(&scratch, "disk", 2 * MIB);
        assert_eq!(info(&scratch, "disk")["cluster-size"], before["cluster-size"]);
        scratch.ok(VERIFY);
        scratch.ok("qemu-io -c 'write -P 9 0 2M' -c 'read -P 9 0 2M' disk && qemu-img check disk");
    }
}

#[test]
fn a_large_image_is_erased_and_reclaim_shrinks_the_file() {
    needs!("qemu-img", "qemu-io");
    let scratch = Scratch::new();
    scratch.ok("qemu-img create -f qcow2 -o cluster_size=4096 disk 100G");
    scratch.ok("qemu-io -c 'write -P 7 99G 2M' disk");
    scratch.ok(&format!("{ERASE} --reclaim"));
    assert!((scratch.read("disk").len() as u64) < MIB);
    assert_empty(&scratch, "disk", 100 << 30);
}

#[test]
fn an_erase_leaves_no_marker_in_the_host_file_system() {
    needs!("root", "mkfs.ext4", "qemu-img", "qemu-io");
    // Planting witnesses reuses the freed clusters, and must not punch them out of the file.
    let free = "cp disk host/ && cd host && sync disk && \
        qemu-io --image-opts -c 'discard 0 2M' \
        driver=qcow2,discard=unmap,pass-discard-request=off,file.filename=disk";
    assert_eq!(marked_qcow2("").markers_left_on_ext4(free), 4096);
    assert_eq!(marked_qcow2("").markers_left_on_ext4(&format!("{free} && {ERASE} --reclaim")), 0);
}

#[test]
fn verify_finds_what_the_guest_cannot_see() {
    needs!("qemu-img", "qemu-io");
    for (options, hide) in [
        ("", "qemu-io -c 'write -z 0 2M' disk"),
        ("-c", "qemu-io -c 'write -P 0 0 2M' disk"),
        ("", "qemu-img snapshot -c s disk && qemu-io -c 'write -P 0 0 2M' disk"),
        ("", "qemu-io -c 'write -P 0 0 2M' disk && echo leaked >>disk"),
    ] {
        let scratch = marked_qcow2(options);
        scratch.ok(hide).says("wrote");
        scratch.ok("qemu-io -c 'read -P 0 0 2M' disk");
        let report = scratch.run(VERIFY).exits(1).json();
        assert_eq!(report["verification"]["residue_sectors"], 0, "{hide}");
        scratch.ok(ERASE);
        assert_empty(&scratch, "disk", 2 * MIB);
    }
}

#[test]
fn verify_passes_images_that_hold_nothing() {
    needs!("qemu-img", "qemu-io");
    for (options, command) in [
        ("compat=0.10", "write -P 0 0 1M"),
        ("compat=1.1", "write -c -P 0 0 1M"),
        ("cluster_size=512", "write -P 0 0 1M"),
        ("preallocation=metadata", "write -z 0 1M"),
        ("refcount_bits=1", "write -P 0 1M 512"),
    ] {
        let scratch = Scratch::new();
        scratch.ok(&format!("qemu-img create -f qcow2 -o {options} disk 2049K"));
        scratch.ok(VERIFY);
        scratch.ok(&format!("qemu-io -c '{command}' disk && {VERIFY}"));
    }
}

#[test]
fn verify_finds_data_in_the_slack_of_any_cluster() {
    needs!("qemu-img", "qemu-io");
    let scratch = Scratch::new();
    scratch.ok("qemu-img create -f qcow2 clean 129K");
    scratch.ok("qemu-io -c 'write -P 0 128K 1K' -c 'write -c -P 0 0 64K' clean");
    // Header, refcount table, refcount block, L1, L2, the last guest cluster, a compressed one.
    for offset in (0..6).map(|cluster| cluster * 65536 + 2048).chain([6 * 65536 + 400]) {
        scratch.ok("cp clean disk");
        scratch.patch("disk", offset, MARKER);
        assert_eq!(scratch.run(VERIFY).code, Some(1), "at byte {offset}");
    }
}

#[test]
fn a_backing_file_is_read_but_never_written() {
    needs!("qemu-img");
    let scratch = marked_qcow2("");
    scratch.ok("mv disk base && qemu-img create -f qcow2 -b base -F qcow2 disk 3M");
    let base = scratch.read("base");
    let report = scratch.run(VERIFY).exits(1).json();
    assert_eq!(report["verification"]["residue_sectors"], 4096);
    let remark = "backing file base is not erased";
    scratch.ok("nullproof erase disk --format qcow2 --dry-run").says(remark);
    assert!(scratch.ok(ERASE).json()["limits"].to_string().contains(remark));
    assert_empty(&scratch, "disk", 3 * MIB);
    assert!(scratch.read("base") == base);
}

#[test]
fn verify_finds_data_past_the_end_of_a_compressed_disk() {
    needs!("qemu-img", "qemu-nbd");
    for options in ["", "-o compression_type=zstd"] {
        let scratch = Scratch::new();
        scratch.sparse_image("marked", 2 * MIB);
        scratch.patch("marked", MIB + 8192, MARKER);
        scratch.ok(&format!("qemu-img convert -c -O qcow2 {options} marked disk"));
        scratch.ok("qemu-img resize --shrink disk 1028K");
        scratch.run(VERIFY).exits(1).says("that the guest cannot see");
    }
}

#[test]
fn verify_passes_a_blank_preallocated_image_after_a_resize() {
    needs!("qemu-img");
    for (options, resize) in [
        ("", "disk 600M"),
        (",cluster_size=512", "--preallocation=metadata disk 20M"),
        (",cluster_size=4096", "--shrink disk 1028K"),
    ] {
        let scratch = Scratch::new();
        scratch.ok(&format!("qemu-img create -f qcow2 -o preallocation=metadata{options} disk 8M"));
        scratch.ok(&format!("qemu-img resize {resize} && {VERIFY} --mode sampled"));
    }
}

#[test]
fn a_hostile_header_is_refused() {
    needs!("qemu-img");
    let scratch = Scratch::new();
    scratch.marked_image("secret", MIB);
    scratch.is_refused("secret --format qcow2", "secret", "not a qcow2 image");
    for (offset, bytes, cause) in [
        (20, &[0, 0, 0, 63][..], "cluster size"),
        (24, &[0x7F], "L1 table is too small"),
        (36, &[0xFF], "over the 32.0 MiB limit"),
        (40, &[0x7F], "L1 table is not in the file"),
        (56, &[0xFF], "over the 8.0 MiB limit"),
        (79, &[2], "marked corrupt"),
        (79, &[4], "does not name it"),
        (79, &[64], "unknown qcow2 feature 6"),
    ] {
        scratch.ok("qemu-img create -f qcow2 -b secret -F raw disk");
        scratch.patch("disk", offset, bytes);
        scratch.is_refused("disk --format qcow2", "disk", cause);
    }
}

#[test]
fn a_refused_erase_leaves_even_the_header_alone() {
    needs!("qemu-img");
    let scratch = marked_qcow2("");
    scratch.ok("qemu-img bitmap --add disk changes");
    let before = scratch.read("disk");
    scratch.run("nullproof erase disk --format qcow2 --confirm WRONG").exits(3);
    assert!(scratch.read("disk") == before);
}

#[test]
fn a_kill_at_any_step_leaves_an_image_that_a_second_erase_finishes() {
    needs!("qemu-img", "strace");
    let scratch = marked_qcow2("");
    scratch.ok("qemu-img snapshot -c s disk && mv disk original");
    let mut kills_after_the_switch = 0;
    for step in 1.. {
        scratch.ok("rm -rf state && cp original disk");
        let kill =
            format!("strace -f -o trace -P disk -e inject=fdatasync:signal=KILL:when={step}");
        if scratch.run(&format!("{kill} {ERASE}")).code == Some(0) {
            break;
        }
        assert!(step < 100);
        // 3 means leaked clusters, which do no harm.
        assert!(matches!(scratch.run("qemu-img check disk").code, Some(0 | 3)), "step {step}");
        if scratch.markers_in("disk") > 0 {
            scratch.run(VERIFY).exits(1);
        }
        if info(&scratch, "disk").get("snapshots").is_none() {
            kills_after_the_switch += 1;
            scratch.ok("qemu-img convert -O raw disk view");
            assert!(scratch.is_all_zeros("view"), "step {step}");
        }
        scratch.ok(ERASE);
        assert_empty(&scratch, "disk", 2 * MIB);
    }
    assert!(kills_after_the_switch >= 4);
}

#[test]
fn a_full_host_fails_the_erase_and_leaves_a_valid_image() {
    needs!("root", "qemu-img");
    let scratch = marked_qcow2("");
    let _mount = scratch.mount("-t tmpfs -o size=3M none", "host");
    scratch.ok("mv disk host/ && ln -s host/disk disk && ! cat /dev/zero >host/filler");
    scratch.run(ERASE).exits(1).says("no room");
    scratch.ok(&format!("qemu-img check disk && rm host/filler && {ERASE}"));
    assert_empty(&scratch, "disk", 2 * MIB);
}

#[test]
fn a_served_image_agrees_with_qemu() {
    needs!("qemu-img", "qemu-io");
    let scratch = marked_qcow2("-c");
    scratch.ok("mv disk base && qemu-img create -f qcow2 -b base -F qcow2 disk 4M");
    scratch.ok("qemu-io -c 'write -P 1 0 300k' -c 'write -c -P 2 512k 128k' disk");
    scratch.ok("qemu-img snapshot -c s disk && qemu-img convert -O raw disk old && cp old model");
    let work = "qemu-io -f raw -c 'write -P 3 1000 70000' -c 'write -P 4 520k 1k' \
        -c 'write -z -u 1M 200k' -c 'write -P 5 2040k 1M' -c 'write -z 2500k 100k' -c flush";
    let mut server = scratch.serve("disk --format qcow2");
    scratch.ok(&format!("{work} model && {work} {EXPORT}"));
    scratch.ok(&format!("qemu-img compare -f raw -F raw model {EXPORT}"));
    // What was flushed must be in the file without any help from a clean exit.
    server.signal(rustix::process::Signal::KILL);
    server.wait();
    scratch.ok("qemu-img check disk && qemu-img compare -F raw disk model");
    scratch.ok("qemu-img snapshot -a s disk && qemu-img compare -F raw disk old");
}

#[test]
fn no_sound_image_is_taken_for_a_damaged_one() {
    needs!("qemu-img", "qemu-io");
    for (options, earlier) in [
        ("-o refcount_bits=1,cluster_size=512", "true"),
        ("-o refcount_bits=4", "qemu-img snapshot -c s disk"),
        ("-c -o refcount_bits=64,cluster_size=512", "qemu-img snapshot -c s disk"),
        ("-c -o compat=0.10,cluster_size=2M", "true"),
        ("-o preallocation=metadata", "qemu-io -c 'write -z 0 1M' -c 'discard 1M 64k' disk"),
        ("-o cluster_size=512", "qemu-img resize disk 64M && qemu-img resize --shrink disk 1M"),
    ] {
        let scratch = marked_qcow2(options);
        scratch.ok(earlier);
        // The second server meets the tables that the first one wrote.
        for offset in ["5k", "700k"] {
            let _server = scratch.serve("disk --format qcow2");
            scratch.ok(&format!("qemu-io -f raw -c 'write -P 6 {offset} 200k' {EXPORT}"));
        }
        scratch.ok("qemu-img check disk && qemu-io -c 'read -P 6 700k 200k' disk");
    }
}

#[test]
fn a_served_image_is_erased_and_then_takes_new_data() {
    needs!("qemu-img", "qemu-io");
    let scratch = marked_qcow2("");
    let server = scratch.serve("vm=disk --format qcow2");
    scratch.ok("nullproof erase --control ctl.sock vm --yes");
    assert_eq!(scratch.markers_in("disk"), 0);
    scratch.ok(&format!("qemu-io -f raw -c 'read -P 0 0 2M' -c 'write -P 6 5k 1k' {EXPORT}"));
    drop(server);
    scratch.ok("qemu-img check disk && qemu-io -c 'read -P 6 5k 1k' -c 'read -P 0 6k 1M' disk");
}
