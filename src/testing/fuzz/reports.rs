//! Reports, signatures, signers, PDFs, tokens and the history, as a stranger may hand them over.
#![allow(clippy::unwrap_used)]

use std::sync::LazyLock;

use sha2::{Digest, Sha256};

use super::harness::{Harness, scratch};
use crate::base::durable::parse_versioned;
use crate::report::render::{Sheet, html};
use crate::report::timestamp::Claim;
use crate::report::{
    Dialect, History, Report, Signed, Signers, Source, Summary, Verdict, example, parse_time,
    write_csv,
};
use crate::verify::{Mode, Plan};

pub const REPORT: Harness = Harness { run: report, seeds: reports };
pub const SIGNATURE: Harness =
    Harness { run: signature, seeds: || vec![SIGNED.signature().into()] };
pub const SIGNERS: Harness = Harness {
    run: signers,
    seeds: || {
        let options =
            r#"namespaces="null*,!git",valid-after="20200101",valid-before="204001011200Z""#;
        vec![
            "# lab\nann ssh-rsa AAAAB3\nbob KEY bench\n".into(),
            format!("\"a b\" {options} KEY").into(),
        ]
    },
};
pub const HISTORY: Harness = Harness { run: history, seeds: logs };
pub const PDF: Harness = Harness { run: pdf, seeds: pdfs };
pub const TOKEN: Harness = Harness { run: token, seeds: tokens };

/// Drawing a report recomputes its digests, which for more than this takes long.
const MAX_DRAWN_BYTES: u64 = 4 << 20;

static SIGNED: LazyLock<Signed> = LazyLock::new(|| example::signed(example::passed()));

fn report(bytes: &[u8]) -> Option<()> {
    let report: Report = parse_versioned(bytes, Report::SCHEMA).ok()?;
    assert_eq!(parse_versioned::<Report>(&report.to_file(), Report::SCHEMA).unwrap(), report);
    report.plan().iter().for_each(check_plan);
    report.contradictions().is_empty().then_some(())?;
    let read = &report.verification;
    if report.verdict == Verdict::Passed {
        assert!(read.complete && read.residue.is_empty() && read.unreadable.is_empty());
        assert!(read.sectors_in_scope >= report.disk.visible_sectors);
    }
    if read.bytes_in_scope <= MAX_DRAWN_BYTES {
        let page = html(&Sheet::of(&example::signed(report)).ok()?, &Default::default());
        assert!(!page.contains("<script") && !page.contains(['\x1b', '\0', '\u{202E}']));
    }
    Some(())
}

fn check_plan(plan: &Plan) {
    let mut end = 0;
    for piece in plan.pieces().take(50) {
        assert!(end <= piece.start && !piece.is_empty() && piece.end <= plan.geometry.sectors());
        end = piece.end;
    }
}

fn reports() -> Vec<Vec<u8>> {
    let mut failed = example::passed();
    (failed.verdict, failed.reasons) = (Verdict::Failed, vec!["<script>\x1b".into()]);
    failed.disk_after = Some(failed.disk.clone());
    failed.erase.iter_mut().for_each(|erase| erase.category = None);
    let sampled = |bytes| example::read_back(Mode::Sampled, bytes);
    [example::passed(), failed, sampled(3 << 20), sampled(1 << 28)]
        .map(|report| serde_json::to_vec(&report).unwrap())
        .into()
}

fn signature(bytes: &[u8]) -> Option<()> {
    let text = str::from_utf8(bytes).ok()?;
    let mut file = SIGNED.report.to_file();
    let signed = Signed::verified(file.clone(), text.into()).ok()?;
    assert_eq!(signed.report, SIGNED.report);
    file.push(b'\n');
    assert!(Signed::verified(file, text.into()).is_err(), "it signs another file too");
    Some(())
}

/// `KEY` stands for the signer's key, which differs from run to run.
fn signers(bytes: &[u8]) -> Option<()> {
    let key = example::key().public().to_line().unwrap();
    let text = str::from_utf8(bytes).ok()?;
    let folder = scratch();
    let path = folder.path().join("allowed_signers");
    let vouch = |text: &str| {
        std::fs::write(&path, text).unwrap();
        Signers::read(&path).ok()?.vouch_for(&SIGNED, parse_time("20300101Z").unwrap()).ok()
    };
    assert_eq!(vouch(text), None, "a file without the key vouches for it");
    assert!(!vouch(&text.replace("KEY", &key))?.is_empty());
    Some(())
}

/// The input is the log. Whatever it holds, a new run is recorded and can be exported safely.
fn history(log: &[u8]) -> Option<()> {
    let folder = scratch();
    std::fs::write(folder.path().join("history.jsonl"), log).unwrap();
    let history = History::of_state(folder.path());
    history.append(Summary::of(&SIGNED)).unwrap();
    let audit = history.audit(&folder.path().join("reports")).unwrap();
    assert_eq!(audit.entries.last().unwrap().run.report_blake3, SIGNED.digest());

    let mut table = Vec::new();
    write_csv(&audit.entries, Dialect::Plain, &mut table).unwrap();
    let rows: Vec<_> = csv::Reader::from_reader(&table[..]).records().map(Result::unwrap).collect();
    assert_eq!(rows.len(), audit.entries.len());
    assert!(rows.iter().flatten().all(|cell| !cell.starts_with(['=', '+', '-', '@', '\t'])));

    audit.problems.is_empty().then_some(())?;
    assert!(audit.entries.iter().zip(1..).all(|(entry, number)| entry.number == number));
    Some(())
}

fn logs() -> Vec<Vec<u8>> {
    let folder = scratch();
    let longer = || {
        History::of_state(folder.path()).append(Summary::of(&SIGNED)).unwrap();
        std::fs::read(folder.path().join("history.jsonl")).unwrap()
    };
    vec![longer(), longer()]
}

/// Whatever surrounds them, only the attachments that were signed come out as signed.
fn pdf(bytes: &[u8]) -> Option<()> {
    let folder = scratch();
    let path = folder.path().join("certificate.pdf");
    std::fs::write(&path, bytes).unwrap();
    let signed = Source::read(&path).reports.into_iter().find_map(Result::ok)?;
    assert_eq!(signed.bytes(), SIGNED.bytes());
    Some(())
}

fn pdfs() -> Vec<Vec<u8>> {
    let stream = |filter: &str, data: &[u8]| {
        let start = format!("1 0 obj<</Type/EmbeddedFile{filter}/Length {}>>stream\n", data.len());
        [start.as_bytes(), data, b"\nendstream\n"].concat()
    };
    let report = stream(
        "/Filter/FlateDecode",
        &miniz_oxide::deflate::compress_to_vec_zlib(SIGNED.bytes(), 6),
    );
    vec![[b"%PDF-1.7\n".to_vec(), report, stream("", SIGNED.signature().as_bytes())].concat()]
}

fn token(bytes: &[u8]) -> Option<()> {
    Claim::of(bytes, &SIGNED).ok()?;
    let digest = Sha256::digest(SIGNED.bytes());
    assert!(bytes.windows(digest.len()).any(|window| window == &digest[..]));
    Some(())
}

/// A reply with only the fields that are read, and zeros in place of the others.
fn tokens() -> Vec<Vec<u8>> {
    let field = |tag: u8, parts: &[&[u8]]| {
        let body = parts.concat();
        let long_form = if body.len() < 0x80 { &[][..] } else { &[0x81] };
        [&[tag], long_form, &[body.len() as u8], &body].concat()
    };
    let oid = |text| field(6, &[der::asn1::ObjectIdentifier::new_unwrap(text).as_bytes()]);
    let [sha256, tst_info, signed_data] =
        ["2.16.840.1.101.3.4.2.1", "1.2.840.113549.1.9.16.1.4", "1.2.840.113549.1.7.2"].map(oid);
    let zero: &[u8] = &[2, 1, 0];
    let digest = field(4, &[&Sha256::digest(SIGNED.bytes())]);
    let imprint = field(0x30, &[&field(0x30, &[&sha256]), &digest]);
    let info =
        field(0x30, &[zero, zero, &imprint, zero, &field(0x18, &[b"20300101000000.5Z"]), zero]);
    let encapsulated = field(0x30, &[&tst_info, &field(0xA0, &[&field(4, &[&info])])]);
    let body = field(0xA0, &[&field(0x30, &[zero, zero, &encapsulated])]);
    vec![field(0x30, &[&field(0x30, &[zero]), &field(0x30, &[&signed_data, &body])])]
}
