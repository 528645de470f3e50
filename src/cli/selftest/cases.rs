//! The cases and their answers. Each disk has 8,192 sectors of 512 bytes, and each hidden area is
//! its last 1,024.

use std::io;

use super::trial::{DISK_BYTES, Observed, Trial};
use crate::base::ErrorKind;
use crate::cli::scratch::Scratch;
use crate::emulate::ata::Settings;
use crate::library;
use crate::report::Report;
use crate::report::selftest::Case;
use crate::sanitize::Method;
use crate::verify::{Digest, Mode};

const HIDDEN_SECTORS: u64 = 1024;
const LAST_BYTE: usize = DISK_BYTES as usize - 1;
const ERASED: &str = "passed; 8,192 sectors read; free; 0 bytes are left";

/// Its name, its answer, and how to observe it.
type Row = (&'static str, &'static str, fn(&Trial) -> Observed);

const READING: [Row; 8] = [
    ("A blank disk", "passed; 8,192 sectors read", |it| it.holding(&blank())?.verify()),
    ("One stray bit in the first byte", "failed; 8,192 sectors read; residue at LBA 0", |it| {
        it.holding(&with_bit(0))?.verify()
    }),
    ("One stray bit in the middle", "failed; 8,192 sectors read; residue at LBA 4321", |it| {
        it.holding(&with_bit(4321 * 512 + 257))?.verify()
    }),
    ("One stray bit in the last byte", "failed; 8,192 sectors read; residue at LBA 8191", |it| {
        it.holding(&with_bit(LAST_BYTE))?.verify()
    }),
    ("One stray bit in an HPA", "failed; 8,192 sectors read; residue at LBA 8191", |it| {
        it.holding(&with_bit(LAST_BYTE))?.as_drive(hpa())?.verify()
    }),
    (
        "One stray bit behind a DCO, which a read-back leaves shut",
        "inconclusive; 7,168 sectors read",
        |it| it.holding(&with_bit(LAST_BYTE))?.as_drive(dco())?.verify(),
    ),
    (
        "A blank disk with a bad sector",
        "inconclusive; 8,191 sectors read; unreadable at LBA 700",
        |it| it.holding(&blank())?.as_drive(faulty("unreadable=700+1")?)?.verify(),
    ),
    ("A sample of a disk that is full of data", "failed", |it| {
        Ok(it.full_of_secrets()?.target().mode(Mode::Sampled).verify()?.verdict.to_string())
    }),
];

const HONEST_DRIVES: [Row; 9] = [
    ("An overwrite by the host", ERASED, |it| erase(it, honest(), Method::Overwrite)),
    ("A security erase", ERASED, |it| erase(it, honest(), Method::Security)),
    ("An enhanced security erase", ERASED, |it| erase(it, honest(), Method::SecurityEnhanced)),
    ("A SANITIZE block erase", ERASED, |it| erase(it, honest(), Method::SanitizeBlock)),
    ("An erase of a drive with an HPA", ERASED, |it| erase(it, hpa(), Method::Security)),
    ("An erase of a drive with a DCO", ERASED, |it| erase(it, dco(), Method::Security)),
    ("An erase of a drive with an AMAC", ERASED, |it| {
        erase(it, Settings { amac: HIDDEN_SECTORS, ..honest() }, Method::Security)
    }),
    ("An overwrite of a drive with an HPA", ERASED, |it| erase(it, hpa(), Method::Overwrite)),
    ("An erase with the wrong serial", "refused; 4,194,304 bytes are left", |it| {
        let outcome = match it.full_of_secrets()?.target().erase(Method::Auto, "ANOTHER-DISK") {
            Err(error) if error.kind() == ErrorKind::Refused => "refused".into(),
            other => other?.verdict.to_string(),
        };
        Ok(format!("{outcome}; {}", it.what_is_left()?))
    }),
];

/// Each reports success. The witnesses that an erase plants may hold zero bytes, so what is left
/// is not counted.
const LYING_DRIVES: [Row; 5] = [
    (
        "A drive that erases nothing",
        "failed; 8,192 sectors read; residue at LBA 0 to 8191; quarantined",
        |it| lie(it, faulty("noop-erase")?),
    ),
    (
        "A drive that skips one sector",
        "failed; 8,192 sectors read; residue at LBA 5000; quarantined",
        |it| lie(it, faulty("skip=5000+1")?),
    ),
    (
        "A drive that spares its HPA",
        "failed; 8,192 sectors read; residue at LBA 7168 to 8191; quarantined",
        |it| lie(it, Settings { hpa: HIDDEN_SECTORS, ..faulty("skip-hpa")? }),
    ),
    ("A drive that hides its true size", "inconclusive; 7,168 sectors read; quarantined", |it| {
        lie(it, Settings { hpa: HIDDEN_SECTORS, ..faulty("no-native-max")? })
    }),
    (
        "A drive with a bad sector",
        "inconclusive; 8,191 sectors read; unreadable at LBA 700; quarantined",
        |it| lie(it, faulty("unreadable=700+1")?),
    ),
];

const DIGESTS: [Row; 5] = [
    ("MD5 of a million letters a (NESSIE's vector)", "7707d6ae4e027c70eea2a935c2296f21", |it| {
        Ok(million_letters(it)?.verification.md5.unwrap_or_default())
    }),
    ("SHA-1 of the same (RFC 6234's vector)", "34aa973cd4c4daa4f61eeb2bdbad27316534016f", |it| {
        Ok(million_letters(it)?.verification.sha1.unwrap_or_default())
    }),
    (
        "SHA-256 of the same (RFC 6234's vector)",
        "cdc76e5c9914fb9281a1c7e284d73e67f1809a48a497200e046d39ccc7112cd0",
        |it| Ok(million_letters(it)?.verification.sha256.unwrap_or_default()),
    ),
    (
        "BLAKE3 of 102,400 bytes that count from 0 to 250 (its authors' vector)",
        "bc3e3d41a1146b069abffad3c0d44860cf664390afce4d9661f7902e7943e085",
        |it| blake3(it, &Vec::from_iter((0..=250).cycle().take(102_400))),
    ),
    (
        "BLAKE3 of 4 MiB of zeros (as b3sum gives it)",
        "04e52cd2da6a0e1f338b0078369130d96585c1de65057da5dd1283b12fb853e1",
        |it| blake3(it, &blank()),
    ),
];

const REPORTS: [Row; 4] = [
    ("A report as it was signed", "confirmed as failed", |it| check(it, |_| Ok(()))),
    ("A report whose verdict was altered", "rejected", |it| {
        check(it, |it| replace(it, "r.json", "\"failed\"", "\"passed\""))
    }),
    // No other step than the signature's can notice this one.
    ("A report whose serial was altered", "rejected", |it| {
        check(it, |it| replace(it, "r.json", "\"serial\": \"", "\"serial\": \"X"))
    }),
    ("A report from a key that is not trusted", "not confirmed", |it| {
        check(it, |it| std::fs::write(it.0.path("state/allowed_signers"), ""))
    }),
];

/// Runs each case on a disk of its own. It fails only if there is no place for one.
pub fn run(mut on_case: impl FnMut(&Case)) -> io::Result<Vec<Case>> {
    let rows = [&READING[..], &HONEST_DRIVES, &LYING_DRIVES, &DIGESTS, &REPORTS].concat();
    let run = |(name, expected, observe): Row| {
        let observed = observe(&Trial(Scratch::new("selftest")?));
        let observed = observed.unwrap_or_else(|error| format!("an error: {error}"));
        let case = Case::new(name, expected.into(), observed);
        on_case(&case);
        Ok(case)
    };
    rows.into_iter().map(run).collect()
}

fn blank() -> Vec<u8> {
    vec![0; DISK_BYTES as usize]
}

fn with_bit(byte: usize) -> Vec<u8> {
    let mut contents = blank();
    contents[byte] = 1;
    contents
}

fn honest() -> Settings {
    Settings::default()
}

fn hpa() -> Settings {
    Settings { hpa: HIDDEN_SECTORS, ..honest() }
}

fn dco() -> Settings {
    Settings { dco: HIDDEN_SECTORS, ..honest() }
}

/// `fault` is written as for `emulate`.
fn faulty(fault: &str) -> Observed<Settings> {
    Ok(Settings { faults: vec![fault.parse()?], ..honest() })
}

fn erase(trial: &Trial, drive: Settings, method: Method) -> Observed {
    let reported = trial.full_of_secrets()?.as_drive(drive)?.erase(method)?;
    Ok(format!("{reported}; {}", trial.what_is_left()?))
}

fn lie(trial: &Trial, drive: Settings) -> Observed {
    trial.full_of_secrets()?.as_drive(drive)?.erase(Method::Security)
}

fn million_letters(trial: &Trial) -> Observed<Report> {
    let target = trial.holding(&vec![b'a'; 1_000_000])?.target();
    Ok(target.digests([Digest::Md5, Digest::Sha1, Digest::Sha256]).verify()?)
}

fn blake3(trial: &Trial, contents: &[u8]) -> Observed {
    Ok(trial.holding(contents)?.target().verify()?.verification.blake3.unwrap_or_default())
}

/// Signs the report of a disk that holds data, and checks it after a `change`.
fn check(trial: &Trial, change: fn(&Trial) -> io::Result<()>) -> Observed {
    let (report, signers) = (trial.0.path("r.json"), trial.0.path("state/allowed_signers"));
    trial.holding(&with_bit(0))?.target().report_to(&report).verify()?;
    change(trial)?;
    Ok(match library::check(report, signers) {
        Ok(report) => format!("confirmed as {}", report.verdict),
        Err(error) if error.kind() == ErrorKind::Failed => "rejected".into(),
        Err(error) if error.kind() == ErrorKind::Inconclusive => "not confirmed".into(),
        Err(error) => return Err(error.into()),
    })
}

fn replace(trial: &Trial, file: &str, old: &str, new: &str) -> io::Result<()> {
    let path = trial.0.path(file);
    std::fs::write(&path, std::fs::read_to_string(&path)?.replace(old, new))
}
