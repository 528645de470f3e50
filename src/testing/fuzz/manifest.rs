//! A spreadsheet of disks.

use super::harness::Harness;
use crate::job::manifest::Manifest;

pub const MANIFEST: Harness = Harness {
    run: manifest,
    seeds: || {
        let sheets = [
            &b"Title\r\n\r\nSerial No.;Tag;Customer\r\nS1;=\"007\";M\xFCller\r\n"[..],
            b"target, method, notes\na.img, Overwrite, \"two,\n\"\"lines\"\"\"\n",
            b"\xFF\xFEs\0n\0\n\0A\0",
        ];
        sheets.map(Vec::from).into()
    },
};

fn manifest(bytes: &[u8]) -> Option<()> {
    let rows = Manifest::parse(bytes, None).ok()?.rows;
    assert!(!rows.is_empty() && rows.is_sorted_by(|one, next| one.line < next.line));
    for label in rows.iter().map(|row| row.label()) {
        assert!(!label.is_empty() && !label.contains('\0'));
    }
    Some(())
}
