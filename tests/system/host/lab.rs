//! What the residue is, other tools' random passes, SHA-256, and `dump`.

use serde_json::json;

use crate::support::{MIB, Scratch};

#[test]
fn residue_is_classified_and_not_copied() {
    needs!("sfdisk", "mkfs.ext4");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 4 * MIB);
    scratch.ok("echo 'label: dos' | sfdisk -q d.img && truncate -s 1M fs && mkfs.ext4 -q fs 2>&1");
    scratch.patch("d.img", 10 * 512, &scratch.read("fs")[1024..1536]);
    scratch.patch("d.img", 20 * 512, "Zoë's salary: 71,000\n".as_bytes());
    scratch.patch("d.img", 30 * 512, &[0xFF; 1024]);
    scratch.patch("d.img", 35 * 512, &b"SECRET-16-BYTES\n".repeat(32));
    scratch.ok("dd if=/dev/urandom of=d.img seek=40 count=3 conv=notrunc status=none");
    let ran = scratch.run("nullproof verify d.img --json").exits(1);
    let finding = |lba, sectors, kind, detail: Option<&str>| json!({"lba": lba, "sectors": sectors, "kind": kind, "detail": detail});
    let expected = json!([
        finding(0, 1, "partition-table", Some("MBR, empty")),
        finding(10, 1, "filesystem-signature", Some("ext2, ext3 or ext4")),
        finding(20, 1, "text", None),
        finding(30, 2, "uniform-fill", Some("ff")),
        finding(35, 1, "text", None),
        finding(40, 3, "random", None),
    ]);
    assert_eq!(ran.json()["verification"]["findings"], expected);
    assert!(["salary", "SECRET", &hex::encode("SECRET")].iter().all(|it| !ran.stdout.contains(it)));
}

#[test]
fn our_own_witnesses_and_a_disk_of_one_fill_are_named() {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 4 * MIB);
    scratch
        .run("nullproof emulate d.img --fault noop-erase && nullproof erase d.img --yes")
        .exits(1);
    let findings =
        &scratch.run("nullproof verify d.img --json").exits(1).json()["verification"]["findings"];
    let findings = findings.as_array().unwrap();
    assert!(findings.len() == 100 && findings.iter().all(|it| it["kind"] == "witness"));

    scratch.write("p.img", [0x33, 0xCC, 0x55, 0xAA].repeat(MIB as usize));
    scratch.run("nullproof verify p.img").exits(1).says("--expect 33cc55aa");
    scratch.ok("nullproof verify p.img --expect 33cc55aa");
    scratch.patch("p.img", 3 * MIB, b"x");
    assert!(!scratch.run("nullproof verify p.img").exits(1).stdout.contains("--expect"));
}

#[test]
fn a_random_pass_is_never_passed_and_a_stretch_that_is_not_random_fails() {
    needs!("shred");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 8 * MIB);
    scratch.ok("shred -n1 d.img");
    let (verify, random) =
        ("nullproof verify d.img --expect random --report r.json", scratch.read("d.img"));
    scratch.run(verify).exits(4).says("Encrypted data looks just like");
    assert_eq!(
        scratch.run("nullproof check r.json --signers state/allowed_signers --json").json()["checks"],
        "ok"
    );
    let counter: Vec<u8> = (0..1024).map(|index| index as u8).collect();
    let biased: Vec<_> =
        random[..1 << 16].chunks(16).flat_map(|it| [&it[..15], &[7]].concat()).collect();
    for stretch in
        [vec![0; 512], counter, random[5 * MIB as usize + 8192..][..512].to_vec(), biased]
    {
        scratch.write("d.img", &random);
        scratch.patch("d.img", 5 * MIB, &stretch);
        scratch.run(verify).exits(1).says("LBA 102");
    }
    scratch.run("nullproof erase d.img --yes --expect random").exits(2);
}

#[test]
fn the_sha256_is_that_of_sha256sum() {
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 21 * MIB + 77);
    for (command, code) in [("verify d.img", 1), ("erase d.img --yes", 0)] {
        let report =
            scratch.run(&format!("nullproof {command} --digest sha256 --json")).exits(code).json();
        assert_eq!(report["verification"]["sha256"], scratch.ok("sha256sum d.img").stdout[..64]);
    }
    scratch
        .run("nullproof verify d.img --digest sha256 --mode sampled")
        .exits(2)
        .says("--mode full");
}

#[test]
fn disks_that_share_their_hashing_still_get_their_own_digests() {
    needs!("b3sum");
    let scratch = Scratch::new();
    for (name, bytes) in [("a", 40 * MIB), ("b", 40 * MIB), ("c", 33 * MIB + 5), ("d", MIB)] {
        scratch.sparse_image(name, bytes);
    }
    scratch.patch("b", 30 * MIB, b"x");
    for line in scratch.run("nullproof verify a b c d --rate 100M --json").exits(1).stdout.lines() {
        let report: serde_json::Value = serde_json::from_str(line).unwrap();
        let sum = scratch.ok(&format!("b3sum {}", report["disk"]["location"])).stdout;
        assert_eq!(report["verification"]["blake3"], sum[..64]);
    }
}

#[test]
fn dump_shows_hidden_sectors_and_leaves_the_drive_as_it_was() {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", MIB);
    scratch.patch("d.img", 2000 * 512, b"payroll\x1b[2J");
    scratch.ok("nullproof emulate d.img --hpa 100 --dco 8 --fault unreadable=5+1 && cp d.img.nullproof before");
    let dump = scratch.ok("nullproof dump d.img --lba 2,000");
    dump.says("0000000fa000  70 61 79 72 6f 6c 6c 1b").says("|payroll.[2J.....|").says("*\n");
    scratch
        .run("nullproof dump d.img --lba 4 --sectors 3")
        .exits(4)
        .says("LBA 5 cannot be read")
        .says("LBA 6");
    scratch.run("nullproof dump d.img --lba 2047").exits(3).says("--restore-dco");
    scratch.ok("cmp before d.img.nullproof && nullproof dump d.img --lba 2047 --restore-dco");
}
