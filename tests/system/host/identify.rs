//! `inspect --identify` against `hdparm --Istdin`.

use std::path::Path;

use serde_json::{Value, json};

use crate::support::Scratch;

/// A 48-bit drive with the Security feature set, and then `changes` to its words.
fn synthetic(changes: &[(usize, u16)]) -> Vec<u8> {
    let mut words = [0u16; 256];
    for (first, text) in [(10, "  SERIAL 1          "), (23, "FW 1.0  "), (27, "Made-up model ")] {
        for (word, pair) in words[first..].iter_mut().zip(text.as_bytes().chunks(2)) {
            *word = u16::from_be_bytes([pair[0], pair[1]]);
        }
    }
    let base = [
        (0, 0x0040),
        (49, 0x0300),
        (60, 0xFFFF),
        (61, 0x0FFF),
        (80, 0x03F0),
        (82, 0x0402),
        (83, 0x4400),
        (84, 0x4000),
        (86, 0x0400),
        (87, 0x4000),
        (100, 0x1234),
        (101, 0x5678),
        (128, 0x0001),
    ];
    for (index, value) in base.iter().chain(changes) {
        words[*index] = *value;
    }
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// The fields of our `disk` object, as hdparm's `report` gives them.
fn as_hdparm_has_it(report: &str) -> Vec<(&'static str, Value)> {
    let lines: Vec<_> =
        report.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let after = |label: &str| lines.iter().find_map(|line| line.strip_prefix(label));
    let number = |label: &str| after(label)?.split(' ').next()?.parse::<u64>().ok();
    let text =
        |label: &str| json!(report.lines().find_map(|l| Some(l.split_once(label)?.1.trim())));
    let says = |line: &str| json!(lines.iter().any(|found| found == line));
    let minutes = |command: &str| {
        let (before, _) = report.split_once(&format!("min for {command}"))?;
        before.rsplit(|c: char| !c.is_ascii_digit()).next()?.parse::<u64>().ok()
    };
    let size = |kind: &str| {
        number(&format!("{kind} Sector size: ")).or(number("Logical/Physical Sector size: "))
    };
    let sectors =
        number("LBA48 user addressable sectors: ").or(number("LBA user addressable sectors: "));
    vec![
        ("/model", text("Model Number:")),
        ("/serial", text("Serial Number:")),
        ("/firmware", text("Firmware Revision:")),
        ("/visible_sectors", json!(sectors)),
        ("/sector_size", json!(size("Logical"))),
        ("/physical_sector_size", json!(size("Physical"))),
        ("/security/supported", says("supported")),
        ("/security/enabled", says("enabled")),
        ("/security/locked", says("locked")),
        ("/security/frozen", says("frozen")),
        ("/security/attempts_expired", says("expired: security count")),
        ("/security/enhanced_erase", says("supported: enhanced erase")),
        ("/security/level_maximum", says("Security level maximum")),
        ("/security/erase_minutes", json!(minutes("SECURITY"))),
        ("/security/enhanced_erase_minutes", json!(minutes("ENHANCED"))),
    ]
}

fn agrees_with_hdparm(name: &str, block: &[u8]) {
    let scratch = Scratch::new();
    scratch.write("raw", block);
    scratch
        .ok("od -An -v -tx2 -w16 raw | cut -c2- >words; (echo; echo /dev/sda:; cat words) >text");
    let report = scratch.ok("hdparm --Istdin <words").stdout;
    for form in ["raw", "text"] {
        let disk = scratch.ok(&format!("nullproof inspect --identify {form} --json")).json();
        for (field, expected) in as_hdparm_has_it(&report) {
            assert_eq!(disk.pointer(field), Some(&expected), "{field} of {name}, {form}\n{report}");
        }
    }
}

#[test]
fn made_up_drives_read_as_in_hdparm() {
    needs!("hdparm");
    let drives: [(&str, &[(usize, u16)]); 9] = [
        ("plain", &[]),
        ("28-bit with stray 48-bit words", &[(83, 0x4000), (86, 0), (61, 0x0123)]),
        ("over 2^32 sectors", &[(102, 9)]),
        ("512e", &[(106, 0x6003)]),
        ("4Kn", &[(106, 0x5000), (117, 2048)]),
        ("520-byte sectors", &[(106, 0x5000), (117, 260)]),
        ("locked and out of attempts", &[(85, 2), (128, 0x0137), (89, 30), (90, 4)]),
        ("unlocked and frozen", &[(85, 2), (128, 0x000B)]),
        ("extended erase times", &[(128, 0x0021), (89, 0x8400), (90, 0x8123)]),
    ];
    for (name, changes) in drives {
        agrees_with_hdparm(name, &synthetic(changes));
    }
}

/// Captures of real drives are not ours to ship. They are used if they lie beside the checkout.
#[test]
fn captured_drives_read_as_in_hdparm() {
    needs!("hdparm");
    let Ok(folder) = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/identify").read_dir()
    else {
        return eprintln!("no captures at hand; the made-up drives stand in");
    };
    let captures = folder.map(|entry| entry.unwrap().path());
    let captures: Vec<_> =
        captures.filter(|path| path.extension() == Some("bin".as_ref())).collect();
    assert!(!captures.is_empty());
    for path in captures {
        agrees_with_hdparm(&path.display().to_string(), &std::fs::read(&path).unwrap());
    }
}

#[test]
fn what_is_not_identify_data_is_turned_down() {
    let scratch = Scratch::new();
    let wrong_checksum = synthetic(&[(255, 0x00A5)]);
    for contents in [&[][..], &[0; 512], &synthetic(&[])[..511], &wrong_checksum, b"0040 zzzz"] {
        scratch.write("data", contents);
        let ran = scratch.run("nullproof inspect --identify data --json");
        assert!(matches!(ran.code, Some(2 | 3)) && ran.stderr.contains("data"), "{ran:#?}");
    }
}

#[test]
fn diagnostics_name_no_file_and_replace_nothing_else() {
    let scratch = Scratch::new();
    scratch.marked_image("payroll.img", 1 << 20);
    let before = scratch.read("payroll.img");
    let inspect =
        |file| scratch.run(&format!("nullproof inspect payroll.img --json --diagnostics {file}"));
    for taken in ["payroll.img", "."] {
        inspect(taken).exits(3).says("something else has that name");
    }
    inspect("absent/d.json").exits(3).says("cannot write the diagnostics");
    assert!(scratch.read("payroll.img") == before);

    inspect("d.json").exits(0);
    let serial = inspect("d.json").exits(0).json()["serial"].clone();
    assert_eq!(scratch.json("d.json")["found"]["disk"]["visible_sectors"], 2048);
    assert!(
        !scratch.holds("d.json", "payroll") && !scratch.holds("d.json", serial.as_str().unwrap())
    );
}
