//! `selftest`, against ssh-keygen, poppler and coreutils.

use serde_json::{Value, json};

use super::attestation::{CHECK, forge};
use crate::support::Scratch;

#[test]
fn a_selftest_holds_is_signed_and_leaves_nothing_behind() {
    needs!("ssh-keygen", "pdftotext", "b3sum");
    let scratch = Scratch::new();
    let ran =
        scratch.ok("mkdir tmp && TMPDIR=$PWD/tmp nullproof selftest --report r.json && rmdir tmp");
    assert!(!ran.stderr.contains("warning"), "{}", ran.stderr);
    assert!(!scratch.path("state/history.jsonl").exists());
    scratch.ok("ssh-keygen -Y verify -f state/allowed_signers -I nullproof -n nullproof \
                -s r.json.sig < r.json");
    scratch.ok(CHECK).says("The selftest checks");

    // Its answers are those of other programs.
    let letters = "head -c 1000000 /dev/zero | tr '\\0' a";
    for line in [
        format!("{letters} | md5sum"),
        format!("{letters} | sha1sum"),
        format!("{letters} | sha256sum"),
        "head -c 4M /dev/zero | b3sum".into(),
        "sha256sum < $(command -v nullproof)".into(),
    ] {
        let sum = scratch.ok(&format!("{line} | cut -d' ' -f1")).stdout;
        assert!(scratch.holds("r.json", sum.trim()), "{line}");
    }

    scratch.ok("nullproof render r.json --output s.pdf");
    scratch.ok("nullproof check s.pdf --signers state/allowed_signers").says("ok      page");
    scratch.ok("pdftotext s.pdf -").says("CASES HOLD").says("No real drive took part");
    scratch.run("nullproof account s.pdf r.json").exits(4);

    let fail = |record: &mut Value| record["cases"][0]["observed"] = json!("something else");
    forge(&scratch, fail);
    scratch.run(CHECK).exits(1).says("does not follow");
    scratch.run("nullproof render r.json --output s.pdf").exits(1);
    forge(&scratch, |record| {
        (record["cases"][0]["holds"], record["holds"]) = (json!(false), json!(false));
    });
    scratch.run(CHECK).exits(1).says("The selftest checks").says("1 of");
}

#[test]
fn a_selftest_replaces_no_other_file() {
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", 4096);
    scratch.run("nullproof verify disk.img --report r.json --render pdf").exits(1);
    for name in ["disk.img", "r.json", "r.pdf", "absent/s.json"] {
        scratch.run(&format!("nullproof selftest --report {name}")).exits(3).says(name);
    }
}
