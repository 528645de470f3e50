//! `account` and `record destroyed`, against ssh-keygen, poppler, qpdf and Python's CSV reader.

use serde_json::{Value, json};

use super::unreported::{disk, kill_an_erase};
use crate::support::{MARKER, Scratch};

/// The exit code, and one field of each drive.
fn account(scratch: &Scratch, arguments: &str, field: &str) -> Value {
    let ran = scratch.run(&format!("nullproof account --json {arguments}"));
    let drives = ran.json()["drives"].as_array().unwrap().clone();
    json!([ran.code, Vec::from_iter(drives.iter().map(|drive| &drive[field]))])
}

#[test]
fn a_job_on_two_benches_gives_each_drive_one_state() {
    needs!("pdftotext", "pdfdetach", "ssh-keygen", "qpdf");
    let scratch = Scratch::new();
    let [a, b, c, d, e, extra] = ["a", "b", "c", "d", "e", "x"].map(|name| disk(&scratch, name));
    scratch.write("list.csv", format!("serial\n{a}\n{b}\n{c}\n{d}\n{e}\nABSENT\n"));
    scratch.ok("nullproof emulate a --fault noop-erase && nullproof emulate b --fault noop-erase
                nullproof emulate c --frozen && nullproof emulate e --fault noop-erase");
    scratch.run("nullproof erase a b c e --yes --method security --state-dir other").exits(1);
    kill_an_erase(&scratch, "d --state-dir other");
    scratch.ok("nullproof erase a x --yes --method overwrite --report-dir out");
    scratch.ok(&format!("nullproof record destroyed --serial {e} --how Shredded --report-dir out"));

    let job = "other out --manifest list.csv";
    let states = ["erased", "failed", "refused", "unfinished", "destroyed", "not-seen", "erased"];
    assert_eq!(account(&scratch, job, "state"), json!([1, states]));
    assert_eq!(
        account(&scratch, job, "listed")[1],
        json!([true, true, true, true, true, true, false])
    );
    let table = scratch.run(&format!("nullproof account {job} -o job.pdf -o job.json")).exits(1);
    table.says("4 of 7 drives still open").says("not observed");
    assert_eq!(scratch.json("job.json")["drives"][0]["reports"].as_array().unwrap().len(), 2);

    let page = scratch.ok("qpdf --check job.pdf >&2 && pdftotext -layout job.pdf -").stdout;
    let places = ["4 OF 7 DRIVES STILL OPEN", &b, &d, &c, "ABSENT", &e, "not observed", &a, &extra];
    assert!(places.map(|text| page.find(text).expect(text)).is_sorted(), "{page}");
    let verified =
        scratch.ok("cat {state,other}/allowed_signers >both && mkdir files && cd files &&
        pdfdetach -saveall ../job.pdf && cmp account.json ../job.json && for r in *.json; do
        ssh-keygen -Y verify -f ../both -I nullproof -n nullproof -s $r.sig <$r || exit; done");
    assert_eq!(verified.stdout.lines().count(), 1 + 5 + 1);
    let checked = scratch.run("nullproof check job.pdf --signers both").exits(1);
    checked.says("ok      evidence").says("ok      page").says("The account checks");
}

#[test]
fn only_a_trusted_signature_closes_a_drive() {
    let scratch = Scratch::new();
    let serial = disk(&scratch, "a");
    assert_eq!(account(&scratch, "", "state"), json!([4, []]));
    scratch.ok("nullproof erase a --yes --state-dir other --report-dir out");
    for place in ["other", "out"] {
        assert_eq!(account(&scratch, place, "state"), json!([4, ["not-seen"]]));
        let trusting = format!("{place} --signers other/allowed_signers");
        assert_eq!(account(&scratch, &trusting, "state"), json!([0, ["erased"]]));
    }
    scratch.ok(&format!("nullproof record destroyed --serial {serial} --how Drilled"));
    assert_eq!(account(&scratch, "", "state"), json!([0, ["destroyed"]]));
    assert_eq!(
        account(&scratch, "--signers other/allowed_signers", "state"),
        json!([4, ["not-seen"]])
    );
    // The entries of a history are not signed.
    scratch.ok("rm state/statements/* other/reports/*");
    for state in ["state", "other"] {
        let own = format!("--state-dir {state}");
        assert_eq!(account(&scratch, &own, "state"), json!([4, ["not-seen"]]));
    }
}

#[test]
fn a_failure_is_not_lost_with_its_report() {
    let scratch = Scratch::new();
    disk(&scratch, "a");
    scratch.ok("nullproof erase a --yes --report-dir out");
    scratch.run("nullproof verify a --expect ff --report-dir out").exits(1);
    assert_eq!(account(&scratch, "out", "state"), json!([0, ["erased"]]));
    scratch.patch("a", 0, MARKER);
    scratch.run("nullproof verify a --report out/late.json").exits(1);
    assert_eq!(account(&scratch, "out", "state"), json!([1, ["failed"]]));

    for harm in ["sed -i s/failed/passed/ late.json", "rm late.json", "mkdir sub; mv late.* sub"] {
        scratch.ok(&format!("rm -rf copy; cp -r out copy; cd copy; {harm}"));
        scratch.run("nullproof account copy").exits(4).says("late.json").says("Not closed");
    }
    scratch.ok("rm $(grep -l 'Residue remains' state/reports/*.json)*");
    assert_eq!(account(&scratch, "", "state"), json!([1, ["failed"]]));
    scratch
        .run("sed -i '2,$d' state/history.jsonl; nullproof account")
        .exits(4)
        .says("was changed");
}

#[test]
fn check_takes_accounts_and_statements_and_notices_changes() {
    needs!("jq", "ssh-keygen", "qpdf");
    let scratch = Scratch::new();
    disk(&scratch, "a");
    scratch.ok("nullproof erase a --yes --report-dir out");
    scratch.ok("nullproof record destroyed --serial S9 --how Shredded --report-dir out");
    // The second run finds the files of the first.
    let close = "nullproof account out -o out/job.pdf -o out/job.json -o out/job.csv";
    scratch.ok(&format!("{close} && {close} && nullproof render out --output c.pdf"));
    let check = "nullproof check --signers state/allowed_signers";
    scratch.ok(&format!("{check} out")).says("2 drives, all accounted for").says("not observed");
    scratch.ok("nullproof history").says("stated destroyed");
    scratch.run("nullproof check out/job.pdf").exits(4);
    scratch.run(&format!("{check} out/job.json --against a")).exits(2);
    scratch
        .ok("nullproof erase a --yes --once --earlier-reports out --state-dir fresh")
        .says("passed over");

    for file in ["out/job.json", "$(ls out/*-S9-*.json)"] {
        scratch.ok(&format!("sed s/S9/S8/ {file} >x.json && cp {file}.sig x.json.sig"));
        scratch.run(&format!("{check} x.json")).exits(1).says("altered");
    }
    scratch.ok("jq '.drives[0].reports = []' out/job.json >x.json && rm x.json.sig &&
                ssh-keygen -Y sign -n nullproof -f state/signing_key x.json");
    scratch.run(&format!("{check} x.json")).exits(1).says("without a trusted report");
    scratch.ok("qpdf out/job.pdf saved.pdf &&
                qpdf out/job.pdf --remove-attachment=report.json{,.sig} lacking.pdf");
    scratch.run(&format!("{check} saved.pdf")).exits(4).says("ok      evidence");
    scratch.run(&format!("{check} lacking.pdf")).exits(1).says("is not attached");
}

#[test]
fn peoples_text_stays_text_and_no_other_file_is_replaced() {
    needs!("python3", "pdftotext");
    let scratch = Scratch::new();
    let text = "--serial '=1+1' --how $'\\e[2J\\u202eOven' --asset-tag 007 --operator $'\\u009b'";
    let said = scratch.ok(&format!(
        "LC_ALL=C.UTF-8; nullproof record destroyed {text} && nullproof history &&
         nullproof account -o a.csv -o a.pdf -o a.json && nullproof account --json &&
         nullproof check a.json state/statements --signers state/allowed_signers &&
         pdftotext a.pdf - && cat a.csv"
    ));
    assert!(!said.stdout.lines().any(|it| !it.starts_with('{') && it.contains('\u{202E}')));
    assert!(!said.stdout.contains(['\x1b', '\u{9b}']) && said.stdout.contains("[U+202E]Oven"));
    let read = "import csv; print(next(csv.DictReader(open('a.csv')))['serial'])";
    assert_eq!(scratch.ok(&format!("python3 -c \"{read}\"")).stdout, "'=1+1\n");
    scratch.ok("nullproof account -o a.csv --excel && grep -F '=\"\"007' a.csv");

    scratch.write("list.csv", "serial\nS1\n");
    scratch.run("nullproof account --manifest list.csv -o list.csv").exits(3).says("no account");
    scratch.run("nullproof account -o state/statements/*.json").exits(3).says("no account");
    scratch.run("nullproof account -o a.txt").exits(2).says(".csv");
    scratch.run("nullproof account nowhere").exits(2).says("does not exist");
    scratch.run("nullproof record destroyed --serial ' ' --how Oven").exits(2).says("is empty");
    scratch.run("nullproof record destroyed --serial S1 --how ''").exits(2).says("is empty");
    assert_eq!(scratch.read("list.csv"), b"serial\nS1\n");
}

#[test]
fn a_long_account_loses_no_row_between_its_pages() {
    needs!("pdftotext");
    let scratch = Scratch::new();
    scratch.ok("(echo serial; seq -f SERIAL-%g 150) >list.csv");
    scratch.run("nullproof account --manifest list.csv -o a.pdf").exits(4);
    let pages = scratch.ok("pdftotext a.pdf -").stdout;
    let count = pages.matches('\x0c').count();
    assert!(count > 1 && pages.contains(&format!("Page {count} of {count}")));
    assert_eq!(pages.matches("SERIAL-").count(), 150);
}

#[test]
fn the_noise_of_a_crypto_erase_is_no_data_until_it_changes() {
    let scratch = Scratch::new();
    disk(&scratch, "a");
    scratch.ok("nullproof emulate a --fault random-fill");
    scratch.ok("nullproof erase a --yes --method sanitize-crypto");
    scratch.run("nullproof verify a").exits(1).says("--expect random");
    assert_eq!(account(&scratch, "", "state"), json!([0, ["erased"]]));
    scratch.patch("a", 0, MARKER);
    scratch.run("nullproof verify a").exits(1);
    assert_eq!(account(&scratch, "", "state"), json!([1, ["failed"]]));
}

#[test]
fn a_missing_category_shows_in_every_form() {
    needs!("jq", "ssh-keygen", "pdftotext");
    let scratch = Scratch::new();
    disk(&scratch, "a");
    // The report of an image on storage that copies on write.
    scratch.ok(r#"nullproof erase a --yes --json | jq '.erase.category = null |
        .disk.unreached = [{kind: "old-blocks", detail: "Old blocks remain."}]' >r.json &&
        ssh-keygen -Y sign -n nullproof -f state/signing_key r.json"#);
    let table = scratch.ok("nullproof account r.json -o a.csv -o a.pdf");
    table.says("Erased with no category: 1").says("Old blocks remain.");
    scratch.ok("grep ,erased,,none, a.csv && pdftotext a.pdf -").says("no category");
    assert_eq!(account(&scratch, "r.json", "category"), json!([0, [null]]));
}
