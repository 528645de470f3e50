//! Evidence as examiners hold it: several digests, copies, and another tool's erase.

use serde_json::{Value, json};

use crate::support::{MIB, Scratch};

const CHECK: &str = "nullproof check r.json --signers state/allowed_signers";

fn exhibit(bytes: u64) -> Scratch {
    let scratch = Scratch::new();
    scratch.ok(&format!("head -c {bytes} /dev/urandom >d.img"));
    scratch
}

#[track_caller]
fn assert_sums(scratch: &Scratch, read: &Value, asked: &[&str]) {
    for name in ["md5", "sha1", "sha256"] {
        let sum = scratch.ok(&format!("{name}sum d.img")).stdout;
        let wanted = sum.split(' ').next().filter(|_| asked.contains(&name));
        assert_eq!(read[name].as_str(), wanted, "{name}");
    }
}

/// The outcome and the sentence of comparing `target` with `r.json`.
fn as_copy(scratch: &Scratch, target: &str) -> String {
    let checked = scratch.run(&format!("{CHECK} --json --as-copy --against {target}")).json();
    let step = checked["steps"].as_array().unwrap().iter().find(|it| it["step"] == "disk").unwrap();
    format!("{}: {}", step["outcome"].as_str().unwrap(), step["detail"].as_str().unwrap())
}

#[track_caller]
fn assert_copy(scratch: &Scratch, target: &str, outcome: &str, words: &str) {
    let found = as_copy(scratch, target);
    assert!(found.starts_with(outcome) && found.contains(words), "{target}: {found}");
}

#[test]
fn digests_are_those_of_coreutils_by_each_way_in() {
    let scratch = exhibit(9 * MIB + 512);
    let all = ["md5", "sha1", "sha256"];
    let read = |options: &str, exit| {
        scratch.run(&format!("nullproof {options} --json")).exits(exit).json()["verification"]
            .take()
    };
    assert_sums(&scratch, &read("verify d.img --digest md5,sha1,sha256", 1), &all);
    assert_sums(&scratch, &read("verify d.img --digest SHA-1 --digest md5,md5", 1), &all[..2]);
    let row = scratch.ok("nullproof history --csv | tail -1").stdout;
    assert!(row.contains(&scratch.ok("md5sum d.img").stdout[..32]));
    scratch.run("nullproof verify d.img --digest md5,crc").exits(2).says("crc");
    scratch.run("nullproof verify d.img --digest md5 --mode sampled").exits(2);

    let _server = scratch.serve("d=d.img");
    assert_sums(&scratch, &read("verify --control ctl.sock d --digest sha256,md5,sha1", 1), &all);
    for (digest, status) in [(json!("sha256"), 202), (json!(["md5", "crc"]), 400), (json!(5), 400)]
    {
        let body = json!({ "digest": digest }).to_string();
        assert_eq!(scratch.http("POST", "/v1/disks/d/verify", &body).0, status, "{body}");
    }
}

#[test]
fn a_false_digest_is_found_with_the_disk_and_without_it() {
    needs!("ssh-keygen", "jq");
    let scratch = exhibit(MIB);
    let forge = "jq '.verification.md5 = .verification.sha1[:32]' true.json >r.json && \
        rm -f r.json.sig && ssh-keygen -Y sign -n nullproof -f state/signing_key r.json";
    scratch.run("nullproof verify d.img --digest md5,sha1 --report true.json").exits(1);
    scratch.ok(forge);
    scratch.run(&format!("{CHECK} --against d.img")).says("its MD5 is").says("does not check");
    scratch.ok("nullproof erase d.img --yes --digest md5,sha1 --report true.json");
    assert_sums(&scratch, &scratch.json("true.json")["verification"], &["md5", "sha1"]);
    let check = "nullproof check true.json --signers state/allowed_signers --against d.img";
    scratch.ok(check).says("same transcript, MD5 and SHA-1");
    scratch.ok(forge);
    scratch.run(CHECK).exits(1).says("digests are not those");
}

#[test]
fn a_copy_must_have_every_byte_and_no_more() {
    needs!("qemu-img");
    let scratch = exhibit(4 * MIB);
    scratch.ok("nullproof emulate d.img --hpa 2048");
    scratch.run("nullproof verify d.img --digest md5 --report r.json").exits(1);
    scratch.ok("cp d.img same && cp d.img changed && head -c 3M d.img >visible");
    scratch.ok("cp d.img longer && truncate -s +512 longer && qemu-img convert -O qcow2 d.img q");
    scratch.patch("changed", 4 * MIB - 9, b"different");
    scratch.run(&format!("{CHECK} --against same")).says("another disk").says("--as-copy");
    assert_copy(&scratch, "same", "ok", "8,192 sectors give the same transcript and MD5");
    assert_copy(&scratch, "q --format qcow2", "ok", "the copy equals");
    assert_copy(&scratch, "changed", "bad", "hold something else");
    assert_copy(&scratch, "visible", "bad", "lacks the disk's hidden area");
    assert_copy(&scratch, "longer", "bad", "512 bytes more");
    scratch.run(&format!("{CHECK} --as-copy --against changed")).exits(1).says("The copy differs");
    scratch.run(&format!("{CHECK} --as-copy")).exits(2);
}

#[test]
fn a_report_of_part_of_a_disk_cannot_show_a_copy_to_be_equal() {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", 64 * MIB);
    scratch.ok("cp d.img copy && nullproof verify d.img --mode sampled --report r.json");
    scratch.run(&format!("{CHECK} --as-copy --against copy")).exits(4).says("is a sample of");
    scratch.patch("copy", 0, b"x");
    assert_copy(&scratch, "copy", "bad", "hold something else");

    scratch.ok("nullproof emulate d.img --dco 2048 && cp d.img copy");
    scratch.run("nullproof verify d.img --report r.json").exits(4);
    assert_copy(&scratch, "copy", "unknown", "the report's disk has 131,072 sectors");
}

#[test]
fn a_copy_may_have_sectors_of_another_size() {
    needs!("root", "losetup");
    let scratch = exhibit(16 * MIB);
    scratch.ok("cp d.img copy");
    let device = scratch.attach("copy", "--sector-size 4096");
    let path = device.to_string();
    scratch.run("nullproof verify d.img --mode sampled --report r.json").exits(1);
    assert_copy(&scratch, &path, "unknown", "give the same transcript, but the report is a sample");
    for (disk, copy) in [("d.img", &*path), (&*path, "d.img")] {
        scratch.run(&format!("nullproof verify {disk} --report r.json")).exits(1);
        assert_copy(&scratch, copy, "ok", "the copy equals");
    }
}

#[test]
fn another_tools_erase_is_shown_as_a_statement() {
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", MIB);
    let verify =
        "nullproof verify d.img --erased-by '=<b>nwipe</b> 0.38' --report r.json --render html";
    scratch.ok(verify).says("stated by the operator, not observed: =<b>nwipe");
    let report = scratch.json("r.json");
    assert_eq!(report["certificate"]["erased_by"], "=<b>nwipe</b> 0.38");
    assert_eq!(report["erase"], Value::Null);
    assert!(scratch.holds("r.html", "stated by the operator, not observed: =&lt;b&gt;nwipe"));
    assert!(scratch.holds("r.html", "READ-BACK ONLY"));
    scratch.ok(CHECK).says("Erase stated by the operator");
    scratch.ok("nullproof history --csv").says(",'=<b>nwipe</b> 0.38,");

    scratch.run("nullproof erase d.img --yes --erased-by x").exits(2);
    scratch.run("nullproof erase d.img --yes --field erased_by=x").exits(2).says("no erased_by");
    let _server = scratch.serve("d=d.img");
    let served =
        scratch.ok("nullproof verify --control ctl.sock d --erased-by shred --json").json();
    assert_eq!(served["certificate"]["erased_by"], "shred");
    let body = r#"{"dry_run": true, "erased_by": "x"}"#;
    assert_eq!(scratch.http("POST", "/v1/disks/d/erase", body).0, 400);
}
