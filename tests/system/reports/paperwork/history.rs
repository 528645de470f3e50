//! The history's filters and columns, as Python's CSV reader sees them.

use serde_json::{Value, json};

use crate::support::{MIB, Scratch};

fn rows(scratch: &Scratch, options: &str) -> Value {
    let read = "import csv,io,json,sys; \
        print(json.dumps(list(csv.DictReader(io.TextIOWrapper(sys.stdin.buffer, 'utf-8-sig')))))";
    scratch.ok(&format!("nullproof history {options} | python3 -c \"{read}\"")).json()
}

#[test]
fn runs_are_filtered_and_exported_with_what_happened() {
    needs!("python3");
    let scratch = Scratch::new();
    scratch.marked_image("a.img", MIB);
    scratch.run("nullproof verify a.img --customer '=Évora Ltd' --case-number 7").exits(1);
    let stated = "--customer Other --location 'Bench 2' --organisation Lab --asset-tag 00123";
    scratch.ok(&format!("nullproof erase a.img --yes --method sanitize-crypto {stated}"));

    let all = rows(&scratch, "--csv");
    let new = ["customer", "site", "organisation", "technique", "mode", "coverage", "reasons"];
    let cells = |row: usize| json!(new.map(|column| &all[row][column]));
    assert_eq!(cells(1), json!(["Other", "Bench 2", "Lab", "overwrite", "full", "100", ""]));
    assert_eq!(cells(0)[0], "'=Évora Ltd");
    assert!(cells(0)[6].as_str().unwrap().contains("Residue"));
    assert!(!scratch.ok("nullproof history").says("overwrite").stdout.contains("crypto"));

    let day = &all[1]["finished"].as_str().unwrap()[..10];
    let minute = &all[1]["finished"].as_str().unwrap()[..16];
    for (filter, numbers) in [
        ("--customer ' =évora  LTD'", &["1"][..]),
        ("--customer évora", &[]),
        ("--case-number 7 --verdict Failed", &["1"]),
        ("--verdict passed,inconclusive", &["2"]),
        (&format!("--since 2001-01-01 --until {day}Z"), &["1", "2"]),
        (&format!("--verdict passed --since {minute}Z --until {minute}Z"), &["2"]),
        ("--until 2001-01-01T10:00", &[]),
    ] {
        let found = rows(&scratch, &format!("--csv {filter}"));
        let found: Vec<_> = found.as_array().unwrap().iter().map(|row| &row["number"]).collect();
        assert_eq!(json!(found), json!(numbers), "{filter}");
    }
    scratch.run("nullproof history --since 01/02/2030").exits(2).says("2030-01-31");
    scratch.run("nullproof history --since 2031-01-01 --until 2030-01-01").exits(2);

    let excel = scratch.ok("nullproof history --excel").stdout;
    assert!(excel.starts_with("\u{FEFF}number,") && excel.ends_with("\r\n"));
    assert_eq!(rows(&scratch, "--excel")[1]["asset_tag"], "=\"00123\"");

    // A filter hides no sign of a change.
    scratch.ok("sed -i 1s/failed/passed/ state/history.jsonl");
    scratch.run("nullproof history --customer Other").exits(1).says("entry 1 was edited");
}

#[test]
fn released_entries_keep_their_lines_and_gain_the_new_columns() {
    needs!("python3");
    let scratch = Scratch::new();
    scratch.ok(&format!("cp -r '{}'/tests/formats/1/state .", env!("CARGO_MANIFEST_DIR")));
    let released = String::from_utf8(scratch.read("state/history.jsonl")).unwrap();
    scratch.sparse_image("a.img", MIB);
    scratch.ok("nullproof verify a.img");
    assert!(scratch.ok("nullproof history --json").stdout.starts_with(&released));
    let erase = |scratch| {
        let row = rows(scratch, "--csv")[1].clone();
        [row["technique"].clone(), json!(row["mode"] != "")]
    };
    assert_eq!(erase(&scratch), [json!("overwrite"), json!(true)]);
    scratch.ok("rm state/reports/*");
    assert_eq!(erase(&scratch), [json!("overwrite"), json!(false)]);
    // Only its report could show that the erase of a failed run was sent.
    assert_eq!(rows(&scratch, "--csv")[2]["technique"], "unknown");
}
