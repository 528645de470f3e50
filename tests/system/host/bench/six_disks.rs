//! A customer's batch: six mixed disks, their spreadsheet, and the certificates that they earn.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::support::{MARKER, MIB, Scratch};

pub const NAMES: &str = "plain hidden vm frozen liar locked";
/// With these the run ends in a folder of certificates.
pub const PAPERWORK: &str = "--manifest disks.csv --report-dir out --render pdf";

pub fn serial(scratch: &Scratch, name: &str) -> String {
    let disk = scratch.ok(&format!("nullproof inspect {name} --format raw --json")).json();
    disk["serial"].as_str().unwrap().into()
}

/// The sheet is as a German Excel saves it. The last two cells of `frozen` and `locked` are given.
pub fn prepare(frozen: &str, locked: &str) -> Scratch {
    let scratch = Scratch::new();
    NAMES.split(' ').for_each(|name| scratch.marked_image(name, 2 * MIB));
    scratch.ok("qemu-img convert -f raw -O qcow2 plain vm && echo secret > password \
        && nullproof emulate hidden --hpa 512 --dco 256 && nullproof emulate frozen --frozen \
        && nullproof emulate liar --fault skip=1000+300 && nullproof emulate locked \
        && nullproof ata locked set-password --password-file password");
    let rest = [";;", ";;", "QCOW2;;", &format!(";{frozen}"), ";;", &format!(";{locked}")];
    let mut sheet =
        b"Lieferung 12;;;;;\r\n\r\nSerial No.;Asset Tag;Customer;Format;Method;Password File\r\n"
            .to_vec();
    for (number, (name, rest)) in NAMES.split(' ').zip(rest).enumerate() {
        sheet.extend(format!("{};00{number};", serial(&scratch, name).to_lowercase()).bytes());
        sheet.extend(b"M\xFCller & S\xF6hne;");
        sheet.extend(format!("{rest}\r\n").bytes());
    }
    scratch.write("disks.csv", sheet);
    scratch
}

/// The reports in `folder`, by the file names of their disks.
pub fn reports(scratch: &Scratch, folder: &str) -> BTreeMap<String, Value> {
    let files = scratch.ok(&format!("ls {folder}/*.json")).stdout;
    let named = |report: Value| {
        (report["disk"]["location"].as_str().unwrap().rsplit('/').next().unwrap().into(), report)
    };
    files.lines().map(|file| named(scratch.json(file))).collect()
}

pub fn check_certificates(scratch: &Scratch) {
    let reports = reports(scratch, "out");
    for (number, name) in NAMES.split(' ').enumerate() {
        let (report, lied) = (&reports[name], name == "liar");
        assert_eq!(report["certificate"]["asset_tag"], format!("00{number}"));
        assert_eq!(report["certificate"]["customer"], "Müller & Söhne");
        assert_eq!(report["verdict"], if lied { "failed" } else { "passed" }, "{name}");
        let holds_data = scratch.read(name).windows(MARKER.len()).any(|bytes| bytes == MARKER);
        assert_eq!(holds_data, lied, "{name}");
    }
    assert_eq!(reports["frozen"]["erase"]["method"], "overwrite");
    assert_eq!(reports["vm"]["disk"]["format"], "qcow2");
    assert_eq!(scratch.ok("head -qc4 out/*.pdf").stdout, "%PDF".repeat(6));
}
