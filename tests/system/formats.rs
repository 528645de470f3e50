//! Files that a released version stored must open in every later one. Each folder of `tests/formats`
//! holds what one wrote; never change or regenerate those files.

use rustix::process::Signal;

use crate::support::{MIB, Scratch, wait_for};

/// How far the stored checkpoint had read.
const STOP_AT: u64 = 2_852_864 * 512;

/// Format 1's state folder, and the images that its drive files belong to.
fn stored() -> Scratch {
    let scratch = Scratch::new();
    scratch.ok(&format!("cp -r '{}'/tests/formats/1/* .", env!("CARGO_MANIFEST_DIR")));
    scratch.sparse_image("drive.img", 4 * MIB);
    scratch.sparse_image("huge.img", 1 << 40);
    // A new file has a new serial, so its journal and its checkpoint move to its name.
    for (image, folder) in [("drive.img", "journal"), ("huge.img", "checkpoints")] {
        let disk = scratch.ok(&format!("nullproof inspect {image} --json")).json();
        let serial = disk["serial"].as_str().unwrap();
        let hash = blake3::hash(format!("\0{serial}").as_bytes()).to_hex();
        let name = format!("{}-{}.json", serial.replace('-', "_"), &hash[..8]);
        scratch.ok(&format!(
            "cd state/{folder} && sed -Ei 's/IMG-[0-9A-F]+/{serial}/' * && mv * {name}"
        ));
    }
    scratch
}

#[test]
fn reports_signatures_and_history_still_check() {
    let scratch = stored();
    let mut verdicts = Vec::new();
    for report in scratch.ok("ls state/reports/*.json").stdout.lines() {
        let checked = scratch
            .run(&format!("nullproof check {report} --signers state/allowed_signers --json"))
            .json();
        assert_eq!(checked["checks"], "ok", "{checked}");
        verdicts.push(checked["verdict"].as_str().unwrap().to_owned());
        scratch.ok(&format!("nullproof render {report} --output r.html"));
    }
    verdicts.sort();
    assert_eq!(verdicts, ["failed", "inconclusive", "passed"]);
    // The fourth is the erase that its journal holds.
    assert_eq!(scratch.ok("nullproof history --json").stdout.lines().count(), 4);
}

#[test]
fn a_drive_and_its_journal_still_recover() {
    let scratch = stored();
    let disk = scratch.ok("nullproof inspect drive.img --json").json();
    assert_eq!(
        (&disk["visible_sectors"], &disk["security"]["locked"]),
        (&7192.into(), &true.into())
    );
    let recovered = scratch.ok("nullproof recover drive.img");
    recovered.says("Removed the temporary password").says("report is").says("quarantined");
    let report =
        scratch.run("nullproof erase drive.img --yes --mode sampled --json").exits(1).json();
    assert_eq!(report["verification"]["sample"]["suspects"][0]["lba"], 0);
    assert_eq!(scratch.ok("nullproof history --json").stdout.lines().count(), 5);
}

#[test]
fn a_checkpoint_still_resumes() {
    needs!("jq");
    assert_resumes(&stored(), STOP_AT);
}

fn assert_resumes(scratch: &Scratch, stop_at: u64) {
    // The image is a new file, so the checkpoint is told its times, and shown residue to stop at.
    scratch.patch("huge.img", stop_at, b"x");
    let stamp = "$(stat -c '%s %.9Z %.9Y' huge.img)";
    scratch.ok(&format!(
        "f=$(ls state/checkpoints/*); jq \".change_stamp = \\\"{stamp}\\\"\" $f > new && mv new $f"
    ));
    let read = &scratch
        .run("nullproof verify huge.img --resume --fail-fast --json")
        .exits(1)
        .json()["verification"];
    assert_eq!(
        (&read["mode"], &read["gaps"][0]["sectors_done"]),
        (&"full".into(), &(stop_at / 512).into())
    );
}

/// Format 1 with the fields that were added to it, a PDF certificate, and a new image.
fn extended() -> Scratch {
    let scratch = Scratch::new();
    scratch.ok(&format!("cp -r '{}'/tests/formats/1-extended/* .", env!("CARGO_MANIFEST_DIR")));
    scratch.sparse_image("drive.img", 4 * MIB);
    let serial = scratch.ok("nullproof inspect drive.img --json").json()["serial"].clone();
    let serial = serial.as_str().unwrap();
    let hash = blake3::hash(format!("\0{serial}").as_bytes()).to_hex();
    scratch.ok(&format!(
        "sed -Ei 's/IMG-[0-9A-F]+/{serial}/' drive.img.nullproof state/journal/* && \
         mv state/journal/* state/journal/{}-{}.0.json",
        serial.replace('-', "_"),
        &hash[..8]
    ));
    scratch
}

#[test]
fn extended_reports_and_certificates_still_check() {
    let scratch = extended();
    for report in scratch.ok("ls state/reports/*.json certificate.pdf").stdout.lines() {
        let checked =
            scratch.run(&format!("nullproof check {report} --signers state/allowed_signers"));
        checked.says("ok      signature");
    }
    let found = scratch.ok("nullproof history --json --customer example").json();
    assert_eq!(found["verdict"], "passed");
}

#[test]
fn an_extended_drive_and_journal_still_recover() {
    let scratch = extended();
    let recovered = scratch.ok("nullproof recover drive.img");
    recovered.says("Removed the temporary password").says("report is").says("quarantined");
    assert_eq!(scratch.ok("nullproof inspect drive.img --json").json()["visible_sectors"], 7192);
}

/// What commit 43539eb left after an erase, a failed read-back, a stopped one, a killed erase and
/// an `add`. The images are made again, and each takes over the files of its old serial.
fn stored_by_43539eb() -> Scratch {
    let scratch = Scratch::new();
    scratch.ok(&format!("cp -r '{}'/tests/formats/43539eb/* .", env!("CARGO_MANIFEST_DIR")));
    for (image, bytes, folder, ending) in [
        ("drive.img", 4 * MIB, "journal", ".0.json"),
        ("huge.img", 1 << 40, "checkpoints", ".json"),
    ] {
        scratch.sparse_image(image, bytes);
        let disk = scratch.ok(&format!("nullproof inspect {image} --json")).json();
        let serial = disk["serial"].as_str().unwrap();
        let hash = blake3::hash(format!("\0{serial}").as_bytes()).to_hex();
        let name = format!("{}-{}{ending}", serial.replace('-', "_"), &hash[..8]);
        let old = match folder {
            "journal" => "$(grep -l drive.img state/journal/*) drive.img.nullproof",
            _ => "state/checkpoints/*",
        };
        scratch.ok(&format!(
            "set -- {old}; sed -Ei 's/IMG-[0-9A-F]+/{serial}/' $@ && mv $1 state/{folder}/{name}"
        ));
    }
    scratch
}

#[test]
fn the_reports_and_the_history_of_43539eb_still_check() {
    let scratch = stored_by_43539eb();
    let check = "nullproof check --signers state/allowed_signers";
    for report in scratch.ok("ls state/reports/*.json").stdout.lines() {
        assert_eq!(scratch.run(&format!("{check} {report} --json")).json()["checks"], "ok");
        scratch.ok(&format!("nullproof render {report} --output r.pdf"));
    }
    scratch.run(&format!("{check} certificate.pdf")).says("ok      signature");
    assert_eq!(scratch.ok("nullproof history --json").stdout.lines().count(), 4);
    scratch.run("nullproof account").exits(1).says("1 erased").says("1 unfinished, 1 failed");
}

#[test]
fn the_drive_and_the_journal_of_43539eb_still_recover() {
    let scratch = stored_by_43539eb();
    let recovered = scratch.ok("nullproof recover drive.img");
    recovered.says("Removed the temporary password").says("report is").says("quarantined");
    assert_eq!(scratch.ok("nullproof inspect drive.img --json").json()["visible_sectors"], 7192);
    assert_eq!(scratch.ok("nullproof history --json").stdout.lines().count(), 4);
}

#[test]
fn the_checkpoint_of_43539eb_still_resumes() {
    needs!("jq");
    let scratch = stored_by_43539eb();
    // The image is a new file, so the sample takes the identity from a checkpoint of that file.
    let mut run = scratch.spawn("nullproof verify huge.img --mode full --rate 1M --state-dir own");
    wait_for("a checkpoint", || scratch.run("ls own/checkpoints/*.json").code == Some(0));
    run.signal(Signal::KILL);
    run.wait();
    scratch.ok("f=$(ls state/checkpoints/*); identity=$(jq .identity own/checkpoints/*.json)
                jq \".identity = $identity\" $f >new && mv new $f");
    let done = scratch.ok("jq .tally.sectors_done state/checkpoints/*").json().as_u64().unwrap();
    assert_resumes(&scratch, done * 512);
}

#[test]
fn the_added_disks_of_43539eb_are_still_served() {
    needs!("curl", "jq");
    let scratch = stored_by_43539eb();
    scratch.sparse_image("added.img", MIB);
    scratch.ok("mv state/served/* sample.json");
    let server = scratch.serve("");
    scratch.ok("nullproof add --control ctl.sock d=added.img");
    drop(server);
    // The sample takes the place of the list, with the new image's path and serial.
    scratch.ok("list=$(ls state/served/*) && new=$(jq '.disks[0] | {target, serial}' $list) &&
                jq \".disks[0] += $new\" sample.json >$list && rm -r state/names");
    let _server = scratch.serve("");
    assert_eq!(scratch.http("GET", "/v1/disks/vm-7f3a", "").1["read_only"], true);
}

#[test]
fn an_overwrite_still_resumes() {
    needs!("jq");
    let scratch = Scratch::new();
    scratch.marked_image("d.img", 8 * MIB);
    let mut run = scratch.spawn("nullproof erase d.img --yes --rate 1K 2>log");
    wait_for("a checkpoint", || scratch.run("ls state/overwrites/*.json").code == Some(0));
    run.signal(Signal::KILL);
    run.wait();
    // The image is a new file, so the sample takes its identity. It had reached this offset.
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/overwrite/1.json");
    scratch.patch("d.img", 0, &vec![0; 786_432]);
    scratch.ok(&format!(
        "f=$(ls state/overwrites/*.json); jq \".identity = $(jq .identity $f)\" '{sample}' >new && mv new $f"
    ));
    let report = scratch.ok("nullproof erase d.img --yes --resume --json").json();
    assert_eq!(report["erase"]["passes"], serde_json::json!(["ff", "00"]));
    assert_eq!(report["erase"]["gaps"][1]["sectors_done"], 786_432 / 512);
    assert_eq!(report["certificate"]["asset_tag"], "007");
}

#[test]
fn an_account_a_statement_and_a_note_still_open() {
    let scratch = Scratch::new();
    scratch.ok(&format!("cp -r '{}'/tests/formats/account/* .", env!("CARGO_MANIFEST_DIR")));
    let check = "nullproof check --signers state/allowed_signers";
    scratch.run(&format!("{check} account.json")).exits(4).says("The account checks");
    scratch.run(&format!("{check} account.pdf")).exits(4).says("ok      evidence");
    scratch.ok(&format!("{check} state/statements")).says("Shredded");
    scratch.ok("nullproof history").says("refused").says("stated destroyed");
    scratch.run("nullproof account").exits(4).says("1 erased, 1 stated to be destroyed, 1 refused");
    scratch.run("nullproof account no-report.note").exits(4).says("1 refused");
}

#[test]
fn a_selftest_that_a_certified_key_signed_still_opens() {
    let scratch = Scratch::new();
    scratch.ok(&format!("cp '{}'/tests/formats/selftest/* .", env!("CARGO_MANIFEST_DIR")));
    scratch.ok("nullproof check selftest.json --signers allowed_signers").says("cases hold");
    scratch.ok("nullproof render selftest.json --output selftest.pdf");
}
