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

#[test]
fn a_row_that_is_commented_out_names_no_disk() {
    let below = |start: &str, comments: &[&str]| {
        for comment in comments {
            let manifest = Manifest::parse(format!("{start}\n{comment}\n").as_bytes(), None);
            let manifest = manifest.unwrap_or_else(|error| panic!("{comment}: {error}"));
            assert_eq!(manifest.targets(), ["a.img"], "{comment}");
            assert!(manifest.warnings[0].ends_with("as comments: line 3."), "{comment}");
        }
    };
    below(
        "Tag,Target\n1,a.img",
        &["# 2,b.img", " ##\t2,b.img", "#,b.img", "\"# B, held\",b.img", "// 2,b.img", "; 2,b.img"],
    );
    below("Target,Tag\na.img,1", &["# b.img,2", "#b.img,2", "# hold, ask Bob, or Ann"]);
    below(",Customer,Target\n,A,a.img", &[",# KEEP - legal hold: B,b.img", "#,B,b.img"]);
}

#[test]
fn a_tag_may_start_with_a_hash_unless_it_could_be_a_comment() {
    assert!(refusal("Tag,Target\n1,a\n#2,b\n").starts_with("line 3: it may be a comment or a row"));
    assert!(refusal("Tag,Target\n# 1,a\n#2,b\n").starts_with("line 3: it may be"));
    assert_eq!(rows("Tag,Target\n1,a\n##2,b\n").len(), 1);
    for saved in ["Tag,Target\n#1,a\n#2,b\n", "Target,Tag\na,1\n//b,#2\n"] {
        assert_eq!(rows(saved)[1].certificate.asset_tag.as_deref(), Some("#2"));
    }
}

#[test]
fn a_second_header_must_mean_the_same() {
    let joined = |header| format!("Serial,Tag,Customer\nSA,1,A\n\n{header}\nSB,2,B\n");
    for header in ["Serial,Customer,Tag", "tag,customer,S/N", "Serial,Kunde,Nummer", "Serial,Tag"] {
        assert!(refusal(joined(header)).starts_with("line 4: it is a second header"), "{header}");
    }
    assert!(refusal(joined("Serial,Customer,Tag,Site")).starts_with("line 1 is a header"));
    assert_eq!(rows(joined("S/N,ASSET TAG,customer,")).len(), 2);
}

#[test]
fn a_spreadsheet_error_is_known_in_any_language() {
    let errors = "#SPILL! #NV #BEZUG! #¡REF! #¿NOMBRE? #N/A #Н/Д #ДЕЛ/0! #NAME? #### Err:502";
    for error in errors.split(' ') {
        for saved in [format!("serial,tag\nS1,{error}\n"), format!("tag,serial\n{error},S1\n")] {
            assert!(refusal(&saved).contains("an error of the spreadsheet's"), "{saved}");
        }
    }
    for tag in ["#12", "#A7", "#IT", "#12/3", "#wow!"] {
        let rows = rows(format!("serial,tag\nS1,{tag}\n"));
        assert_eq!(rows[0].certificate.asset_tag.as_deref(), Some(tag));
    }
}

#[test]
fn stray_quotes_swallow_no_row_unnoticed() {
    for saved in [
        "Target,Tag,Notes\na,1,\"\nb,2,\"\ne,3,x\n",
        "Target,Customer,Tag\r\na, \" ,1\r\nb,\",2\r\n",
        "Target,Customer,Site,Tag\na,\",\",1\n",
    ] {
        assert!(refusal(saved).starts_with("line 2: a lone quote"), "{saved}");
    }
    let warnings = |saved: &str| Manifest::parse(saved.as_bytes(), None).unwrap().warnings;
    assert!(warnings("Target,Tag,Notes\na,1,\"big\nb,2,3.5\"\n")[0].contains("another row"));
    assert!(warnings("Target,Tag,Notes\na,1,\"old\ndented, dusty\"\n").is_empty());
}

#[test]
fn an_absurd_row_or_cell_is_refused_in_few_words() {
    let long = |text: &str| text.repeat(2 << 20);
    for row in [format!("S1{}", long(",")), format!("S1,\"{}", long("\nx")), long("ä")] {
        assert!(refusal(format!("serial,notes\nS0,\n\n{row}\n")).starts_with("line 4 is over 1"));
    }
    assert!(refusal(format!("target\n{}\n", "a".repeat(9000))).contains("target is over 8"));
    let wide = format!("serial,{}\n{}", "h".repeat(60_000), ",\"\n,\"\n".repeat(1000));
    assert!(refusal(wide).len() < 5000);
    assert!(refusal(format!("serial\n{}\n", "#".repeat(500_000) + "!")).len() < 5000);
}
