//! PDFs that stand alone, and batches, as poppler, qpdf and ssh-keygen see them.

use crate::reports::attestation::{CHECK, erased};
use crate::support::{MIB, Scratch};

const SIGNERS: &str = "--signers state/allowed_signers";

/// Runs the commands that `pdf` prints, as they stand there, in a new folder.
pub fn run_printed_commands(scratch: &Scratch, pdf: &str) -> String {
    let text = scratch.ok(&format!("pdftotext -raw {pdf} -")).stdout;
    let (_, rest) = text.split_once("In a terminal:\n").unwrap();
    let (commands, _) = rest.split_once("The signed file is the record").unwrap();
    scratch.write("printed.sh", commands);
    let ran = scratch.ok(&format!(
        "mkdir -p auditor && cp {pdf} auditor/THIS-FILE.pdf && cp state/allowed_signers auditor \
         && cd auditor && bash -e ../printed.sh"
    ));
    ran.stdout
}

fn words(scratch: &Scratch, pdf: &str) -> String {
    let text = scratch.ok(&format!("pdftotext -raw {pdf} -")).stdout;
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_pdf_carries_its_report_and_says_how_to_check_it() {
    needs!("pdftotext", "pdfdetach", "ssh-keygen", "qpdf");
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", MIB);
    let erase = "nullproof erase disk.img --yes --notes 'endstream >> stream' --report";
    scratch.ok(&format!("{erase} c.pdf && {erase} c.pdf && rm state/reports/*"));
    assert!(run_printed_commands(&scratch, "c.pdf").contains("Good \"nullproof\" signature"));
    assert!(words(&scratch, "c.pdf").contains("A witness is"));
    scratch
        .ok(&format!("qpdf --check c.pdf && nullproof check c.pdf {SIGNERS}"))
        .says("it shows what");

    // Another program's copy still gives its attachment, but its page may show anything.
    scratch.ok("qpdf --object-streams=generate c.pdf packed.pdf && qpdf --qdf c.pdf plain.pdf");
    scratch.ok(
        "sed 's/0.16862746/0.96862746/' plain.pdf > edited.pdf && ! cmp -s plain.pdf edited.pdf",
    );
    for pdf in ["packed.pdf", "edited.pdf"] {
        let check = scratch.run(&format!("nullproof check {pdf} {SIGNERS}"));
        check.exits(4).says("only the attachment was checked");
    }
    scratch.ok("nullproof render edited.pdf --output again.pdf && cmp c.pdf again.pdf");
    scratch.ok("sed 's/\"bytes_in_scope\": 1/\"bytes_in_scope\": 2/' plain.pdf > false.pdf");
    scratch.run(&format!("nullproof check false.pdf {SIGNERS}")).exits(1).says("altered");
    scratch.ok("qpdf --empty --pages c.pdf -- bare.pdf");
    scratch.run("nullproof check bare.pdf").exits(1).says("no report attached");
    scratch.run(&format!("{erase} bare.pdf")).exits(3).says("no report");
}

#[test]
fn a_batch_gives_a_folder_of_certificates_and_one_for_all() {
    needs!("pdftotext", "pdfdetach", "ssh-keygen");
    let scratch = Scratch::new();
    ["a.img", "b.img", "c.img"].iter().for_each(|name| scratch.marked_image(name, MIB));
    scratch.ok("nullproof emulate c.img --fault noop-erase");
    let erase = "nullproof erase ?.img --yes --customer '<b>Müller & Co' --render pdf,html";
    scratch.run(erase).exits(2).says("--report-dir");
    scratch.run(&format!("{erase} --report-dir r")).exits(1);
    assert_eq!(scratch.ok("ls r/*.pdf r/*.html").stdout.lines().count(), 6);

    // Each run is there twice, as JSON and as PDF, and counts once.
    scratch.ok("nullproof render r --output all.pdf && nullproof render r/*.json* -o all.html");
    let text = words(&scratch, "all.pdf");
    for phrase in [
        "1 OF 3 DID NOT PASS",
        "Record of a batch",
        "<b>Müller & Co",
        "No. 3 of 3",
        "Emulated drives: 3 of 3",
        "count as emulated: 2 of 3",
    ] {
        assert!(text.contains(phrase), "no {phrase:?} in {text}");
    }
    assert!(scratch.holds("all.html", "&lt;b&gt;Müller &amp; Co"));
    assert_eq!(run_printed_commands(&scratch, "all.pdf").matches("Good").count(), 3);

    for reports in ["all.pdf", "r/*.json", "r/*.pdf", "r", "r all.pdf"] {
        let check = format!("nullproof check {reports} {SIGNERS}");
        scratch.run(&check).exits(1).says("Of 3 reports: 2 confirmed and passed, 1 bad or failed");
    }
    let lines = scratch.run(&format!("nullproof check absent r/*.json {SIGNERS} --json")).exits(1);
    assert_eq!(lines.stdout.matches(r#""checks":"ok""#).count(), 3);
    scratch.run("nullproof check all.pdf --against a.img").exits(2).says("several");
    scratch.ok("rm \"$(ls r/*.sig | head -1)\"");
    scratch.run("nullproof render r/*.json --output none.pdf").exits(1);
    assert!(!scratch.path("none.pdf").exists());
}

#[test]
fn names_in_other_scripts_print_or_are_warned_of() {
    needs!("pdftotext", "fc-list");
    let names = "--operator 山田太郎 --verifier 'דוד כהן' --customer 'محمد' --notes 김철수";
    let scratch = erased("", names, 0);
    if scratch.ok("fc-list ':charset=5c71 ae40'").stdout.is_empty() {
        return crate::support::cannot_run("it needs a CJK font, such as fonts-wqy-microhei");
    }
    let rendered = scratch.ok("nullproof render r.json --output c.pdf");
    assert!(!rendered.stderr.contains("font"), "{rendered:?}");
    let text = scratch.ok("pdftotext c.pdf -").stdout;
    for name in ["山田太郎", "דוד כהן", "محمد", "김철수"] {
        assert!(text.contains(name), "no {name} in {text}");
    }
    scratch.ok(&format!("nullproof check c.pdf {SIGNERS}"));

    // No character has been given this code.
    scratch.ok("nullproof verify disk.img --report c.pdf --operator '\u{E01F5}'").says("no font");
    assert!(words(&scratch, "c.pdf").contains("[U+E01F5]"));
}

#[test]
fn a_read_back_speaks_of_no_erase_and_owns_up_to_its_sample() {
    needs!("pdftotext");
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", 64 * MIB);
    scratch.ok("nullproof verify disk.img --mode sampled --report r.json --render pdf");
    let text = words(&scratch, "r.pdf");
    assert!(text.contains("PASSED: READ-BACK ONLY, SAMPLED"), "{text}");
    for word in ["overwrit", "witness", "firmware", "security"] {
        assert!(!text.to_lowercase().contains(word), "{word} in {text}");
    }
    scratch.ok(CHECK).says("sampled read-back");
}

#[test]
fn a_signature_and_keys_survive_e_mail() {
    needs!("ssh-keygen");
    let scratch = erased("", "", 0);
    scratch
        .ok("sed -i 's/.*/  &\u{A0} \\r\\n/' r.json.sig state/allowed_signers state/signing_key");
    scratch.ok(CHECK);
    scratch.ok(&format!("nullproof verify disk.img --report r.json && {CHECK}"));
}

#[test]
fn against_finds_new_data_that_the_sample_does_not_touch() {
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", 256 * MIB);
    let seed = "07".repeat(32);
    scratch.ok(&format!("nullproof verify disk.img --mode sampled --seed {seed} --report r.json"));
    let against = format!("{CHECK} --against disk.img");
    assert!(!scratch.ok(&against).says("same path").stdout.contains("same disk"));
    scratch
        .ok(&format!("ln disk.img other && {CHECK} --against other"))
        .says("another path")
        .says("twin");
    scratch.patch("disk.img", 100 * MIB, b"payroll");
    scratch.run(&against).exits(1).says("missing from 1 sector");
}

#[test]
fn a_certificate_says_what_the_residue_is() {
    needs!("pdftotext");
    let scratch = Scratch::new();
    scratch.write("disk.img", vec![0xFF; MIB as usize]);
    let verify = "nullproof verify disk.img --digest sha256 --report c.pdf";
    scratch.run(verify).exits(1);
    let text = words(&scratch, "c.pdf");
    assert!(text.contains("a uniform fill, but not") && !text.contains("holding data"), "{text}");
    assert!(text.contains(&scratch.ok("sha256sum disk.img").stdout[..64]));

    scratch.patch("disk.img", 512, "A. Smith, salary".repeat(32).as_bytes());
    scratch.run(verify).exits(1);
    let text = words(&scratch, "c.pdf");
    assert!(text.contains("text at LBA 1") && text.contains("still holding data"), "{text}");
    assert!(!text.contains("Smith"));
}

#[test]
fn destroyed_keys_have_their_own_banner_and_still_compare() {
    needs!("pdftotext", "cryptsetup");
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", 4 * MIB);
    scratch.ok(
        "echo secret | cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 disk.img",
    );
    scratch.ok("nullproof erase disk.img --yes --method luks-keys --report r.json --render pdf");
    let text = words(&scratch, "r.pdf");
    for phrase in ["PASSED: KEYS DESTROYED", "the ciphertext remains", "Ciphertext, not erased"] {
        assert!(text.contains(phrase), "no {phrase:?} in {text}");
    }
    scratch.ok(&format!("{CHECK} --against disk.img"));
    scratch.ok("nullproof history").says("crypto-erase (luks-keys)");
}

#[test]
fn the_make_and_serial_of_the_computer_are_recorded() {
    needs!("root", "unshare", "pdftotext");
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", MIB);
    scratch.ok("mkdir -p class/dmi/id && cd class/dmi/id && echo Acme > sys_vendor && echo B-77 > product_serial");
    // The mount ends with its private namespace.
    let verify = "nullproof verify disk.img --report r.json --render pdf";
    scratch.ok(&format!("unshare --mount sh -c 'mount --bind class /sys/class && {verify}'"));
    assert_eq!(scratch.json("r.json")["machine"]["serial"], "B-77");
    assert!(words(&scratch, "r.pdf").contains("Computer Acme, serial B-77"));
}
