//! Signatures, `check` and `history`, against ssh-keygen, b3sum and the Python script.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::support::{MIB, Scratch, wait_for};

const RECOMPUTE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/recompute.py");
pub const CHECK: &str = "nullproof check r.json --signers state/allowed_signers";

/// Erases a new `disk.img`, emulated with `drive` unless that is empty, and reports to `r.json`.
#[track_caller]
pub fn erased(drive: &str, options: &str, exit: i32) -> Scratch {
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", 8 * MIB);
    if !drive.is_empty() {
        scratch.ok(&format!("nullproof emulate disk.img {drive}"));
    }
    scratch.run(&format!("nullproof erase disk.img --yes --report r.json {options}")).exits(exit);
    scratch
}

/// Changes `r.json` and signs it again with the trusted key, as a dishonest signer would.
pub fn forge(scratch: &Scratch, change: impl FnOnce(&mut Value)) {
    let mut report = scratch.json("r.json");
    change(&mut report);
    // The format's name must come first.
    let schema = report.as_object_mut().unwrap().remove("schema").unwrap();
    scratch.write("r.json", format!("{{\"schema\":{schema},{}", &report.to_string()[1..]));
    scratch.ok("rm r.json.sig && ssh-keygen -Y sign -n nullproof -f state/signing_key r.json");
}

fn ssh_verify(signers: &str, identity: &str) -> String {
    format!("ssh-keygen -Y verify -f {signers} -I {identity} -n nullproof -s r.json.sig < r.json")
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn the_first_run_makes_a_key_whose_signatures_ssh_keygen_accepts() {
    needs!("ssh-keygen");
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", MIB);
    let first = scratch.run("nullproof verify disk.img --report r.json").exits(1);
    let listed = scratch.ok("ssh-keygen -lf state/signing_key.pub").stdout;
    assert!(first.stderr.contains(listed.split(' ').nth(1).unwrap()), "{first:?}");
    let mode = scratch.path("state/signing_key").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    scratch.ok(&ssh_verify("state/allowed_signers", "nullproof"));

    let second = scratch.ok("nullproof erase disk.img --yes --report r.json");
    assert!(!second.stderr.contains("SHA256:"));
    scratch.ok(&ssh_verify("state/allowed_signers", "nullproof"));
    scratch.ok(CHECK).says("passed");
}

#[test]
fn a_key_is_loaded_or_refused_before_the_erase() {
    needs!("ssh-keygen");
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", MIB);
    let before = scratch.read("disk.img");
    scratch
        .ok("ssh-keygen -t ed25519 -a 2 -N 'pass wörd' -f own && ssh-keygen -t ecdsa -b 521 -N '' -f ec");
    scratch.ok("ssh-keygen -t rsa -b 1024 -N '' -f rsa && ssh-keygen -t ecdsa -m PEM -N '' -f pem");
    scratch.write("wrong", "guess\n");
    for (key, cause) in [
        ("own", "--passphrase-file"),
        ("own --passphrase-file wrong", "passphrase is wrong"),
        ("rsa", "ssh-rsa"),
        ("ec", "ecdsa-sha2-nistp521"),
        ("pem", "EC PRIVATE KEY"),
        ("absent", "No such file"),
    ] {
        scratch.run(&format!("nullproof erase disk.img --yes --key {key}")).exits(3).says(cause);
    }
    assert!(scratch.read("disk.img") == before);

    scratch.write("right", utf16("pass wörd\r\n"));
    scratch.ok("nullproof erase disk.img --yes --key own --passphrase-file right --report r.json");
    scratch.ok("echo \"lab $(cat own.pub)\" > signers");
    scratch.ok(&ssh_verify("signers", "lab"));
    assert!(!scratch.path("state/signing_key").exists());
}

#[test]
fn flags_win_over_settings_saved_on_windows() {
    let scratch = Scratch::new();
    scratch.sparse_image("disk.img", MIB);
    scratch.write(
        "lab.toml",
        utf16("operator = 'Night'\r\nverifier = 'Ελεγκτής'\r\nbackup = 'no'\r\n"),
    );
    let verify = "nullproof verify disk.img --json --settings lab.toml";
    let report = scratch.ok(&format!("{verify} --operator Day --field backup=a=b")).json();
    let stated = ["operator", "verifier", "backup"].map(|name| report["certificate"][name].clone());
    assert_eq!(stated, ["Day", "Ελεγκτής", "a=b"]);
    scratch.run(&format!("{verify} --field colour=red")).exits(2).says("media_source");
    scratch.write("lab.toml", b"operator = 'Zo\xEB'");
    scratch.run(verify).exits(2).says("UTF-8");
}

#[test]
fn check_passes_only_an_intact_trusted_report_of_a_pass() {
    let scratch = erased("", "", 0);
    assert_eq!(scratch.ok(&format!("{CHECK} --json")).json()["checks"], "ok");
    scratch.run("nullproof check r.json").exits(4).says("--signers");
    scratch.ok("cp r.json good && echo >> r.json");
    scratch.run(CHECK).exits(1).says("altered");
    scratch.run("nullproof check r.json").exits(1);
    scratch.ok("sed 's/$/\\r/' good > r.json");
    scratch.run(CHECK).exits(1).says("line endings");
    scratch.ok("cp good r.json && rm r.json.sig");
    scratch.run(CHECK).exits(1).says("r.json.sig");
    scratch.run(&format!("mkfifo r.json.sig && {CHECK}")).exits(1).says("not a regular file");
    scratch.sparse_image("r.json", 1 << 40);
    scratch.run(CHECK).exits(1).says("over the limit");

    for (fault, verdict, exit) in
        [("noop-erase", "failed", 1), ("unreadable=9+2", "inconclusive", 4)]
    {
        let scratch = erased(&format!("--fault {fault}"), "", exit);
        let checked = scratch.run(&format!("{CHECK} --json")).exits(exit).json();
        assert_eq!([&checked["checks"], &checked["verdict"]], ["ok", verdict]);
        scratch.run("nullproof check r.json").exits(4).says(verdict);
    }
}

#[test]
fn signers_are_trusted_exactly_where_ssh_keygen_trusts_them() {
    needs!("ssh-keygen");
    let scratch = erased("", "", 0);
    scratch.ok("ssh-keygen -t ecdsa -N '' -f ec && ssh-keygen -t ed25519 -N '' -f other");
    let public = |name| String::from_utf8(scratch.read(name)).unwrap();
    let (key, others) =
        (public("state/signing_key.pub"), public("ec.pub") + "x " + &public("other.pub"));
    for (start, trusted) in [
        ("lab", true),
        ("# a comment\n\n  \"x,lab\"\t", true),
        (&format!("x {others}lab"), true),
        (&format!("lab {others}#lab"), false),
        ("", false),
        ("!lab", false),
        (r#"lab namespaces="git,null*""#, true),
        (r#"lab NAMESPACES="nullproo?",valid-after="20200101",valid-before="20990101Z""#, true),
        (r#"lab namespaces="git""#, false),
        (r#"lab namespaces="*,!nullproof""#, false),
        (r#"lab namespaces="""#, false),
        ("lab namespaces=nullproof", false),
        (r#"lab valid-before="202001011200""#, false),
        (r#"lab valid-after="20990101""#, false),
        (r#"lab valid-before="soon""#, false),
        ("lab cert-authority", false),
        ("lab revoked", false),
    ] {
        scratch.write("signers", format!("{start} {key}"));
        assert_eq!(scratch.run(&ssh_verify("signers", "lab")).code == Some(0), trusted, "{start}");
        scratch.run("nullproof check r.json --signers signers").exits(if trusted { 0 } else { 4 });
    }
    scratch.write("signers", utf16(&format!("# lab\r\nlab valid-before=\"20200101\" {key}")));
    scratch.run("nullproof check r.json --signers signers").exits(4).says("no longer");
    scratch.ok("TZ=UTC0 nullproof check r.json --signers signers --verify-time 201912312300Z");
    scratch
        .run("TZ=JST-9 nullproof check r.json --signers signers --verify-time 201912312300Z")
        .exits(4);
}

#[test]
fn a_signature_of_another_kind_does_not_check() {
    needs!("ssh-keygen");
    let scratch = erased("", "", 0);
    scratch.ok("ssh-keygen -t rsa -b 1024 -N '' -f rsa");
    for (signing, cause) in
        [("-n git -f state/signing_key", "\"git\""), ("-n nullproof -f rsa", "ssh-rsa")]
    {
        scratch.ok(&format!("rm r.json.sig && ssh-keygen -Y sign {signing} r.json"));
        scratch.run(CHECK).exits(1).says(cause);
    }
}

#[test]
fn a_trusted_signature_does_not_save_a_lie() {
    needs!("ssh-keygen");
    let scratch = erased("--fault skip=100+1", "", 1);
    forge(&scratch, |report| {
        report["verdict"] = json!("passed");
        report["reasons"] = json!([]);
    });
    scratch.run(CHECK).exits(1).says("says passed but records residue");
    forge(&scratch, |report| {
        report["erase"]["category"] = json!("clear");
        report["erase"]["witnesses"]["survived"] = json!(0);
        let read = &mut report["verification"];
        (read["residue"], read["map"]) = (json!([]), json!(".".repeat(200)));
        (read["residue_sectors"], read["residue_bytes"]) = (json!(0), json!(0));
        read.as_object_mut().unwrap().retain(|name, _| name != "totals" && name != "patterns");
    });
    for line in [CHECK, "nullproof render r.json --output c.html"] {
        scratch.run(line).exits(1).says("digests are not those of a disk of zeros");
    }
}

#[test]
fn against_reads_the_same_sectors_of_the_same_disk() {
    let against = format!("{CHECK} --against disk.img");
    for (drive, options) in [
        ("--hpa 1000 --dco 500", "--mode sampled"),
        ("--hpa 1000", ""),
        ("--fault random-fill", "--method security-enhanced"),
    ] {
        let scratch = erased(drive, options, 0);
        let state =
            || (scratch.read("disk.img"), scratch.ok("nullproof inspect disk.img --json").json());
        let before = state();
        scratch.ok(&against).says("same");
        assert!(state() == before);

        scratch.ok("cp disk.img copy.img");
        scratch.run(&format!("{CHECK} --against copy.img")).exits(1).says("another disk");
        let last = 8 * MIB - 1;
        scratch.patch("disk.img", last, &[!before.0[last as usize]]);
        scratch.run(&against).exits(1).says("changed");
    }
}

#[test]
fn long_digests_are_recomputed_only_on_request() {
    needs!("ssh-keygen");
    let scratch = erased("", "", 0);
    let sectors = (8 << 21) + 1_u64;
    forge(&scratch, |report| {
        let read = &mut report["verification"];
        (read["sectors_in_scope"], read["sectors_read"]) = (json!(sectors), json!(sectors));
        read["bytes_in_scope"] = json!(512 * sectors);
    });
    scratch.ok(CHECK).says("skipped").says("--recompute");
    scratch.run(&format!("{CHECK} --recompute")).exits(1).says("digests are not those");
}

#[test]
fn the_python_script_agrees_with_real_reports() {
    needs!("python3", "b3sum");
    let scratch = erased("--hpa 3000 --fault fill=a1b2c3", "--mode sampled --coverage 50", 0);
    scratch.ok(&format!("python3 {RECOMPUTE} r.json"));
    scratch.ok(CHECK);

    scratch.marked_image("ragged.img", 3 * MIB + 100);
    scratch.run("nullproof verify ragged.img --digest md5,sha256 --report r.json").exits(1);
    let found = scratch.ok(&format!("python3 {RECOMPUTE} r.json ragged.img")).json();
    assert_eq!(found["blake3"], scratch.ok("b3sum --no-names ragged.img").stdout.trim());
    assert_eq!(found["md5"], scratch.ok("md5sum ragged.img").stdout[..32]);
    scratch.run(&format!("python3 {RECOMPUTE} r.json")).exits(1).says("transcript");
}

#[test]
fn the_python_script_gives_the_documented_vectors() {
    needs!("python3", "b3sum");
    let scratch = Scratch::new();
    let (_, rest) =
        include_str!("../../../docs/development/transcript.md").split_once("```json").unwrap();
    let vectors: Vec<Value> = serde_json::from_str(rest.split_once("```").unwrap().0).unwrap();
    assert_eq!(vectors.len(), 4);
    for vector in vectors {
        let mut record = vector.clone();
        record["seed"] = (0..32).map(|byte| format!("{byte:02x}")).collect::<String>().into();
        record.as_object_mut().unwrap().extend(vector["gives"].as_object().unwrap().clone());
        scratch.write("r.json", json!({"disk": vector, "verification": record}).to_string());
        assert_eq!(scratch.ok(&format!("python3 {RECOMPUTE} r.json")).json(), vector["gives"]);
    }
}

#[test]
fn racing_first_runs_share_one_key_and_one_chain() {
    needs!("b3sum");
    let scratch = Scratch::new();
    (0..6).for_each(|disk| scratch.sparse_image(&format!("{disk}.img"), MIB));
    scratch.ok("seq 0 5 | xargs -P6 -I@ nullproof verify @.img --report @.json");
    scratch.ok("seq 0 5 | xargs -I@ nullproof check @.json --signers state/allowed_signers");
    let exported = scratch.ok("nullproof history --json").stdout;
    assert_eq!(exported.lines().count(), 6);
    let hash =
        r#"tail -1 state/history.jsonl | sed 's/,"hash":"[0-9a-f]*"//' | tr -d '\n' | b3sum"#;
    for digest in [scratch.ok("b3sum 3.json"), scratch.ok(hash)] {
        assert!(exported.contains(&digest.stdout[..64]));
    }

    scratch.ok("cp state/history.jsonl whole && sed -i 2s/passed/failed/ state/history.jsonl");
    scratch.run("nullproof history").exits(1).says("entry 2 was edited");
    scratch.ok("head -5 whole > state/history.jsonl && rm state/history.head");
    scratch.run("nullproof history --csv").exits(1).says("no entry matches the report");
}

#[test]
fn a_kill_at_any_step_of_filing_leaves_nothing_wrong() {
    needs!("strace");
    let scratch = erased("", "", 0);
    for step in 1.. {
        let kill = format!("strace -f -o /dev/null -e inject=fsync:signal=KILL:when={step}");
        let ran = scratch.run(&format!("{kill} nullproof verify disk.img --report r.json"));
        if scratch.path("r.json").exists() {
            scratch.ok(CHECK);
        }
        scratch.ok("nullproof history");
        if ran.code == Some(0) {
            assert!(step > 8, "only {step} steps");
            break;
        }
        assert!(step < 100, "{ran:?}");
    }
}

#[test]
fn hostile_text_stays_text_in_the_history() {
    needs!("python3");
    let scratch =
        erased("", r#"--operator '=cmd|"a,b"' --asset-tag $'\e[2J\nx' --case-number=-1"#, 0);
    let cells = "import csv,sys; [row] = csv.DictReader(sys.stdin); \
        print(row['operator'], row['asset_tag'], row['case_number'], row['verdict'])";
    let read = scratch.ok(&format!("nullproof history --csv | python3 -c \"{cells}\""));
    assert_eq!(read.stdout, "'=cmd|\"a,b\" \\x1b[2J\\x0ax '-1 passed\n");
    assert_eq!(scratch.ok("nullproof history --json").json()["asset_tag"], "\x1b[2J\nx");
    assert!(!scratch.ok("nullproof history").says("[2J").stdout.contains('\x1b'));
}

#[test]
fn a_server_signs_with_its_key_and_a_client_may_use_its_own() {
    needs!("ssh-keygen", "curl");
    let scratch = Scratch::new();
    scratch.marked_image("disk.img", MIB);
    scratch.ok("for k in server client; do ssh-keygen -t ed25519 -N '' -f $k; echo $k $(<$k.pub) >> signers; done");
    let server = "nullproof serve disk.img --control ctl.sock --key server --location Bench --operator Night";
    let _server = scratch.spawn(&format!("{server} 2>serve.log"));
    wait_for("the server", || {
        scratch.run("nullproof inspect --control ctl.sock disk").code == Some(0)
    });
    let erase = "nullproof erase --control ctl.sock disk --yes --report r.json --operator Day";
    for (key, signer) in [("", "server"), ("--key client", "client")] {
        scratch.ok(&format!("{erase} {key}"));
        scratch.ok(&ssh_verify("signers", signer));
    }
    let stated = &scratch.json("r.json")["certificate"];
    assert_eq!([&stated["location"], &stated["operator"]], ["Bench", "Day"]);

    let (_, accepted) =
        scratch.http("POST", "/v1/disks/disk/verify", r#"{"destination": "Reuse"}"#);
    let job =
        format!("curl -fsS --unix-socket ctl.sock http://localhost/v1/jobs/{}", accepted["job"]);
    scratch.ok(&format!("{job}/events && {job}/report > r.json && {job}/signature > r.json.sig"));
    scratch.ok(&ssh_verify("signers", "server"));
    assert_eq!(scratch.json("r.json")["certificate"]["destination"], "Reuse");
    assert_eq!(scratch.ok("nullproof history --json").stdout.lines().count(), 3);
}
