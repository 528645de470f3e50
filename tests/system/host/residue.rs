//! What is on a disk, counted over all of it, and the labels that a sample must not miss.

use serde_json::{Value, json};

use crate::support::{MIB, Scratch};

const GIB: u64 = 1024 * MIB;
const CEPH: &[u8] = b"bluestore block device\n5c3b1a7e-0000-4000-8000-000000000000\n";
/// With no map of holes, as on a physical disk, and with a sample that finds nothing by chance.
const SAMPLE: &str = "'nbd+unix:///?socket=s' --mode sampled --coverage 0.0001 --report r.json";

fn failed(scratch: &Scratch, options: &str) -> (Value, String) {
    let mut report =
        scratch.run(&format!("nullproof verify d.img --json {options}")).exits(1).json();
    (report["verification"].take(), report["reasons"][0].as_str().unwrap().into())
}

fn serve(scratch: &Scratch) -> crate::support::Process {
    let server = scratch.spawn("nbdkit -f -U s --filter=noextents file d.img");
    crate::support::wait_for("the server", || scratch.path("s").exists());
    server
}

fn is_sampled(read: &Value, byte: u64) -> bool {
    read["sample"]["labels"].as_array().unwrap().iter().any(|run| {
        let [lba, sectors] = ["lba", "sectors"].map(|name| run[name].as_u64().unwrap());
        (lba..lba + sectors).contains(&(byte / 512))
    })
}

#[test]
fn every_sector_is_counted_and_the_reason_follows() {
    let scratch = Scratch::new();
    scratch.write("d.img", [[0xF6; 512], [0; 512]].concat().repeat(150));
    scratch.patch("d.img", MIB, &"Grüße aus Köln, ".repeat(60_000).as_bytes()[..MIB as usize]);
    scratch.patch("d.img", 2 * MIB, &[1, 2, 3].repeat(MIB as usize / 2));
    scratch.patch("d.img", 4 * MIB, CEPH);
    scratch.ok("truncate -s 5M d.img && head -c 4096 /dev/urandom >>d.img");
    let (read, reason) = failed(&scratch, "--report r.html");
    let totals =
        json!({"uniform-fill": 3222, "text": 2048, "random": 8, "filesystem-signature": 1});
    assert_eq!(read["totals"], totals);
    let patterns = json!([{"hex": "020301", "sectors": 3072}, {"hex": "f6", "sectors": 150}]);
    assert_eq!(read["patterns"], patterns);
    let found = "Found: a uniform fill (020301; f6) in 3,222 sectors, text in 2,048 sectors, \
        random-looking data in 8 sectors, a file system's or volume's signature (Ceph BlueStore) \
        in 1 sector.";
    assert!(reason.ends_with(found), "{reason}");
    assert!(scratch.holds("r.html", "text in 2,048 sectors"));
}

#[test]
fn a_common_fill_is_counted_after_any_number_of_rare_ones() {
    let scratch = Scratch::new();
    let numbered = (0..20_000_u32).flat_map(|lba| (lba | 0xAB << 24).to_le_bytes().repeat(128));
    scratch.write("d.img", Vec::from_iter([0x77; 512].into_iter().chain(numbered)));
    scratch.patch(
        "d.img",
        20_001 * 512,
        &[[0x77; 512].to_vec(), [5, 6].repeat(256 * 300)].concat(),
    );
    let (read, _) = failed(&scratch, "");
    assert_eq!(read["totals"], json!({"uniform-fill": 20_302}));
    let patterns = read["patterns"].as_array().unwrap();
    assert_eq!(
        patterns[..2],
        [json!({"hex": "0506", "sectors": 300}), json!({"hex": "77", "sectors": 2})]
    );
    assert_eq!(patterns.len(), 256);
}

#[test]
fn a_certificate_does_not_take_the_first_runs_for_the_whole() {
    let scratch = Scratch::new();
    scratch.write("d.img", vec![0xFF; 32 * MIB as usize]);
    scratch.patch("d.img", 32 * MIB - 512, &b"the last ledger. ".repeat(31)[..512]);
    failed(&scratch, "--mode sampled --report r.html");
    assert!(scratch.holds("r.html", "still holding data"));
}

#[test]
fn the_mark_of_scrub_is_named_and_a_random_pass_is_pointed_to() {
    needs!("scrub");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", MIB);
    scratch.ok("scrub -p fillzero d.img");
    assert!(failed(&scratch, "").1.ends_with("Found: the mark that scrub(1) leaves."));
    scratch.ok("scrub -f -p random d.img");
    let (_, reason) = failed(&scratch, "");
    assert!(reason.contains("scrub(1) leaves in 1 sector") && reason.contains("--expect random"));
    scratch.ok("truncate -s 2M d.img");
    assert!(!failed(&scratch, "").1.contains("--expect"));
}

#[test]
fn a_zfs_label_that_blkid_knows_is_named() {
    needs!("blkid");
    let pair = |name: &str, value: u64| {
        let padded = name.len().next_multiple_of(4);
        let mut pair = [padded as u32 + 28, 32, name.len() as u32].map(u32::to_be_bytes).concat();
        pair.extend(name.bytes().chain([0; 3]).take(padded));
        [pair, [8, 1].map(u32::to_be_bytes).concat(), value.to_be_bytes().into()].concat()
    };
    let pairs = [("version", 5000), ("state", 1), ("txg", 4), ("pool_guid", 9), ("guid", 7)];
    let mut list = vec![1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1];
    list.extend(pairs.into_iter().flat_map(|(name, value)| pair(name, value)));
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 64 * MIB);
    scratch.patch("d.img", 16 << 10, &list);
    (128..132).for_each(|kib| scratch.patch("d.img", kib << 10, &0xBA_B10C_u64.to_le_bytes()));
    scratch.ok("blkid -p d.img").says("zfs_member");
    let (read, reason) = failed(&scratch, "");
    assert_eq!(read["totals"], json!({"filesystem-signature": 5}));
    assert!(reason.ends_with("signature (ZFS)."), "{reason}");
}

#[test]
fn a_sample_reads_the_spare_labels_of_the_disk_and_of_each_partition() {
    needs!("nbdkit", "sfdisk");
    let gpt = "label: gpt\n3M,2G\n2500M,300M";
    let logical = "label: dos\n2M,3G,5\n3M,2G\n2500M,300M";
    let without_first_gpt = "dd if=/dev/zero of=d.img count=34 conv=notrunc status=none";
    for (table, then) in [(gpt, "true"), (gpt, without_first_gpt), (logical, "true")] {
        let scratch = Scratch::new();
        scratch.sparse_image("d.img", 11 * GIB);
        scratch.ok(&format!("echo '{table}' | sfdisk -q d.img && {then}"));
        let on_disk = [GIB, 10 * GIB, 10 * GIB + MIB, 64 * MIB];
        let within = [3 * MIB, 3 * MIB + GIB, 2051 * MIB - (496 << 10), 2800 * MIB - 8192];
        on_disk.iter().chain(&within).for_each(|&at| scratch.patch("d.img", at, CEPH));
        let _server = serve(&scratch);
        scratch.run(&format!("nullproof verify {SAMPLE}")).exits(1);
        assert_eq!(scratch.json("r.json")["verification"]["totals"]["filesystem-signature"], 8);
        let check = "nullproof check r.json --signers state/allowed_signers --json --against";
        assert_eq!(scratch.run(&format!("{check} 'nbd+unix:///?socket=s'")).json()["checks"], "ok");
    }
}

#[test]
fn an_erase_samples_the_partitions_that_it_destroyed() {
    needs!("sfdisk");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 128 * MIB);
    scratch.ok("echo 'label: gpt\n20M,30M' | sfdisk -q d.img");
    let sample = "d.img --mode sampled --report r.json";
    for (command, knows_the_table) in [("erase --yes", true), ("verify", false)] {
        scratch.ok(&format!("nullproof {command} {sample}"));
        let read = &scratch.json("r.json")["verification"];
        assert_eq!(is_sampled(read, 50 * MIB - 1), knows_the_table);
        scratch.ok("nullproof check r.json --signers state/allowed_signers").says("disk of zeros");
    }
}
