//! Files that a released version stored must open in every later one. `tests/formats/N` holds what
//! format N wrote; never change or regenerate those files.

use crate::support::{MIB, Scratch};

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
    assert_eq!(scratch.ok("nullproof history --json").stdout.lines().count(), 3);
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
    let scratch = stored();
    // The image is a new file, so the checkpoint is told its times, and shown residue to stop at.
    scratch.patch("huge.img", STOP_AT, b"x");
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
        (&"full".into(), &(STOP_AT / 512).into())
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
