//! Manifests that openpyxl and odfpy saved, against the same sheet in CSV.

use serde_json::{Value, json};

use crate::support::{MARKER, MIB, Ran, Scratch, cannot_run};

const PYTHON: &str = "/usr/bin/python3";

/// A folder with two images, or `None` if the test is skipped.
fn office() -> Option<Scratch> {
    let scratch = Scratch::new();
    if scratch.run(&format!("{PYTHON} -c 'import odf, openpyxl'")).code != Some(0) {
        cannot_run("it needs python3-odf and python3-openpyxl");
        return None;
    }
    ["a", "b"].into_iter().for_each(|name| scratch.marked_image(name, MIB));
    scratch.write("workbook.py", include_str!("workbook.py"));
    Some(scratch)
}

fn save(scratch: &Scratch, sheets: Value) {
    scratch.write("sheets.json", sheets.to_string());
    scratch.ok(&format!("{PYTHON} workbook.py m <sheets.json"));
}

fn erase(scratch: &Scratch, ending: &str) -> Ran {
    let mut ran = scratch.run(&format!("nullproof erase --manifest m.{ending} --yes --json"));
    ran.stderr = ran.stderr.replace(&format!("m.{ending}"), "m");
    ran
}

fn certificates(ran: &Ran) -> Value {
    let mut reports: Vec<Value> = ran.stdout.lines().map(|it| it.parse().unwrap()).collect();
    reports.sort_by_key(|it| it["disk"]["location"].to_string());
    let fields = ["asset_tag", "customer", "notes"];
    reports.iter().map(|it| json!(fields.map(|field| &it["certificate"][field]))).collect()
}

#[test]
fn a_workbook_gives_the_results_and_the_messages_of_its_csv() {
    let Some(scratch) = office() else { return };
    let rows = json!([
        [],
        [null, "Disks of March"],
        [null, "Target", "Asset Tag", "Notes", "Customer", "Colour"],
        [null, "a", "00712", "two\nlines", "Müller, \"Söhne\" & <Co>", "red", "stray"],
        [null, "# c", "00714"],
        [],
        [null, "b", 713, null, "Example; Ltd"],
    ]);
    save(&scratch, json!([["Disks", rows]]));
    let warnings = |ran: &Ran| {
        Vec::from_iter(ran.stderr.lines().filter(|it| it.contains("manifest")).map(String::from))
    };
    let [csv, xlsx, ods] = ["csv", "xlsx", "ods"].map(|it| erase(&scratch, it).exits(0));
    let expected =
        json!([["00712", "Müller, \"Söhne\" & <Co>", "two\nlines"], ["713", "Example; Ltd", null]]);
    assert_eq!(warnings(&csv).len(), 2, "{csv:?}");
    for ran in [&csv, &xlsx, &ods] {
        assert_eq!((certificates(ran), warnings(ran)), (expected.clone(), warnings(&csv)));
    }

    let rows = json!([["Target", "Method"], ["a", "shred"], [], ["b", "#REF!"], [null, "auto"]]);
    save(&scratch, json!([["Disks", rows]]));
    let [csv, xlsx, ods] = ["csv", "xlsx", "ods"].map(|it| erase(&scratch, it).exits(2));
    assert_eq!([&xlsx.stderr, &ods.stderr], [&csv.stderr; 2]);
    csv.says("line 2:").says("line 4:").says("line 5:");
}

#[test]
fn nothing_in_a_workbook_is_guessed() {
    let Some(scratch) = office() else { return };
    let refuses = |sheets: Value, texts: &[&str]| {
        save(&scratch, sheets);
        for ending in ["xlsx", "ods"] {
            texts.iter().fold(erase(&scratch, ending).exits(2), |ran, text| ran.says(text));
        }
    };
    let rows = json!([["Target", "Notes", "Serial"], ["a", "x\ny", 712], ["b", null, 1.2345e17]]);
    let named = ["line 2: Serial is 712", "as a number", "line 4: Serial is 1.23450E+17"];
    refuses(json!([["Disks", rows]]), &named);
    let rows = json!([["Target"], ["a"], ["=LOWER(\"B\")"]]);
    refuses(json!([["Disks", rows]]), &["line 3: Target is a formula"]);
    let list = |target| json!([["Target"], [target]]);
    refuses(json!([["Erase", list("a")], ["Keep", list("b")]]), &["\"Erase\" and \"Keep\""]);
    refuses(json!([["Notes", [["Nothing"]]]]), &["no header"]);
    assert!(scratch.read("a").starts_with(MARKER) && scratch.read("b").starts_with(MARKER));

    let rows = json!([["Target", "Tag", "Notes"], ["a", 712, 45000]]);
    save(&scratch, json!([["Cover", [["Job 7"]]], ["Disks", rows], ["Old", list("b")]]));
    scratch.ok(&format!(
        "{PYTHON} -c \"import openpyxl; book = openpyxl.load_workbook('m.xlsx'); \
         book['Old'].sheet_state = 'hidden'; book['Disks']['B2'].number_format = '00000'; \
         book['Disks']['C2'].number_format = 'dd.mm.yyyy'; book.save('m.xlsx')\""
    ));
    let ran = erase(&scratch, "xlsx").exits(0).says("\"Cover\"; \"Old\", which is hidden");
    assert_eq!(certificates(&ran), json!([["00712", null, "2023-03-15"]]));
}

#[test]
fn a_damaged_or_swollen_workbook_is_a_plain_refusal() {
    let Some(scratch) = office() else { return };
    save(&scratch, json!([["Disks", [["Target"], ["a"]]]]));
    scratch.ok("cp m.ods good.ods && truncate -s -100 m.xlsx m.ods");
    for ending in ["xlsx", "ods"] {
        erase(&scratch, ending).exits(2).says("workbook that can be read").says("CSV");
    }
    // One cell of 64 KiB, repeated across a thousand columns and five thousand rows.
    scratch.write(
        "swell.py",
        r#"
import zipfile
with zipfile.ZipFile("good.ods") as good, zipfile.ZipFile("m.ods", "w", zipfile.ZIP_DEFLATED) as bad:
    for name in good.namelist():
        part = good.read(name).replace(b">a<", b">" + b"a" * 65536 + b"<")
        part = part.replace(b"<table:table-cell ", b'<table:table-cell table:number-columns-repeated="1000" ')
        bad.writestr(name, part.replace(b"<table:table-row>", b'<table:table-row table:number-rows-repeated="5000">'))
"#,
    );
    scratch.ok(&format!("{PYTHON} swell.py"));
    let ran = erase(&scratch, "ods").exits(2).says("unpacks to over");
    assert!(!ran.stderr.contains("alloc") && scratch.read("a").starts_with(MARKER));
}
