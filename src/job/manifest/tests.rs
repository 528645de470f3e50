use encoding_rs::{SHIFT_JIS, WINDOWS_1250, WINDOWS_1252};

use super::{Candidate, Manifest, Row};
use crate::sanitize::Method;

fn rows(saved: impl AsRef<[u8]>) -> Vec<Row> {
    let manifest = Manifest::parse(saved.as_ref(), None).unwrap();
    manifest.rows.into_iter().map(|row| Row { line: 0, ..row }).collect()
}

fn refusal(saved: impl AsRef<[u8]>) -> String {
    Manifest::parse(saved.as_ref(), None).unwrap_err().cause().into()
}

#[test]
fn every_common_way_to_save_a_sheet_gives_the_same_rows() {
    let plain =
        "serial,asset_tag,method,customer\nS1,007,sanitize-block,\"Müller, Söhne\"\nS2,008,,\n";
    let wanted = rows(plain);
    assert_eq!(wanted[0].certificate.asset_tag.as_deref(), Some("007"));
    assert_eq!(wanted[0].certificate.customer.as_deref(), Some("Müller, Söhne"));
    assert_eq!((wanted[0].method, wanted[1].method), (Some(Method::SanitizeBlock), None));

    let typed = [
        "sep=;\r\nSerial No.;Asset Tag;METHOD;Customer\r\nS1;007;Sanitize Block;Müller, Söhne\r\nS2;008",
        "Disks of \"May, serial list\n\n,,,\nS/N,AssetTag,Method,Customer,\n,,,\n\
         S1 ,=\"007\",sanitize_block,\"Müller, Söhne\",\n\n# shelf 2\n\u{A0}S2,'008,,\n,,,\n\x1A",
        "\"Asset\rtag\"\tcustomer\tmethod\tserial\r007\tMüller, Söhne\tsanitize-block\tS1\r008\t\t\tS2\r",
        "serial, tag, method, customer\nS1, 007, sanitize-block, \"Müller, Söhne\"\n\
         serial, tag, method, customer\nS2, \"008\"\n",
    ];
    for saved in typed {
        assert_eq!(rows(saved), wanted, "{saved}");
    }
    let utf16 = plain.encode_utf16().flat_map(u16::to_le_bytes);
    assert_eq!(rows([0xFF, 0xFE].into_iter().chain(utf16).collect::<Vec<_>>()), wanted);
    assert_eq!(rows(format!("\u{FEFF}{plain}")), wanted);
    assert_eq!(rows(WINDOWS_1252.encode(plain).0), wanted);
}

#[test]
fn a_guessed_code_page_is_said_and_can_be_overruled() {
    let japanese = SHIFT_JIS.encode("serial,customer\nS1,株式会社やまだ商事\n").0;
    let guessed = Manifest::parse(&japanese, None).unwrap();
    assert!(guessed.warnings[0].contains("Shift_JIS, which gives \"株式会社やまだ商事\""));

    let named = Manifest::parse(b"serial,customer\nS1,\xA3\n", Some(WINDOWS_1250)).unwrap();
    assert_eq!(named.rows[0].certificate.customer.as_deref(), Some("Ł"));
    assert!(named.warnings.is_empty());
}

#[test]
fn what_cannot_be_trusted_is_named_with_its_line() {
    for (saved, cause) in [
        ("Title\nserial\n\n\n1.23E+11\n", "line 5: serial is 1.23E+11"),
        ("serial;tag\nS1;4,5E+12\nS2;#REF!\n", "; line 3: tag is #REF!"),
        ("serial,method\nS1,shred\n", "line 2: method \"shred\" is none of auto"),
        ("serial,notes\nS1,old, dusty\n", "line 2: it has more cells"),
        ("serial,notes\nS1,\"3.5 inch\nS2,x\n", "quote on line 2 is never closed"),
        ("serial,tag\n,7\n", "line 2: it has neither"),
        ("serial,tag,Asset Tag\nS1,1,2\n", "\"tag\" and \"Asset Tag\" mean the same"),
        ("S1,7\n", "no header"),
        ("serial\n\n", "no rows"),
        ("PK\x03\x04", "workbook"),
    ] {
        assert!(refusal(saved).contains(cause), "{saved:?}: {}", refusal(saved));
    }
    assert!(
        refusal(b"serial,notes\nS1,\xC3\xA4\xC3\xB6\nS2,\xE4\n").contains("line 3 holds a byte")
    );
    let secret = refusal("serial,password\nS1,hunter2\n");
    assert!(secret.contains("password_file") && !secret.contains("hunter2"));
    assert_eq!(rows("serial\n1E10\n")[0].serial.as_deref(), Some("1E10"));
}

#[test]
fn an_unknown_column_is_named_if_it_holds_anything() {
    let manifest = Manifest::parse(b"serial,Methd,Empty\nS1,overwrite,\n", None).unwrap();
    assert_eq!(manifest.warnings, ["These columns of the manifest are not used: \"Methd\"."]);
}

#[test]
fn a_hundred_thousand_rows_are_the_limit() {
    let sheet = |count| format!("serial\n{}", "S\n".repeat(count));
    assert_eq!(Manifest::parse(sheet(100_000).as_bytes(), None).unwrap().rows.len(), 100_000);
    assert!(refusal(sheet(100_001)).contains("more than 100,000 rows"));
}

#[test]
fn a_row_and_a_disk_match_only_each_other() {
    let serials = ["abc", "TWIN", "TWIN", "0042", "twice", "real"];
    let targets = ["-0", "-1", "-2", "-3", "-4", "-5"];
    let disks: Vec<_> = std::iter::zip(targets, serials)
        .map(|(target, serial)| Candidate { target: target.as_ref(), serial: Some(serial) })
        .collect();
    let saved = b"target,serial\n,ABC\n,twin\n,42\n,twice\n-4,\n-5,other\n-1,\n";
    let manifest = Manifest::parse(saved, None).unwrap();
    let matching = manifest.match_with(&disks);
    let lines: Vec<_> = matching.rows.iter().map(|row| row.map(|row| row.line)).collect();
    assert_eq!(lines, [Some(2), None, None, None, None, None]);
    let conflicts = [
        "line 3 (twin) matches both -1 and -2",
        "lines 5 and 6 both match -4",
        "line 7 gives -5 the serial other, but it has real",
    ];
    assert_eq!(matching.conflicts, conflicts);
    assert!(matching.absent[0].contains("-3 has that serial with other leading zeros"));
}
