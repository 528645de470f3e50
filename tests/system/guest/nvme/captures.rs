//! `inspect` on saved Identify Controller data, and on targets that have no drive to ask.

use serde_json::json;

use crate::support::{MIB, Scratch};

#[test]
fn a_capture_shows_its_erases_and_no_sectors() {
    let scratch = Scratch::new();
    let mut raw = format!("\0\0\0\0{:20}{:40}{:8}", "S1", "Some SSD", "2B").into_bytes();
    raw.resize(4096, 0);
    (raw[256], raw[284], raw[299], raw[328], raw[524]) = (0x0A, 1, 0x40, 0b010, 0b100);
    scratch.write("id", &raw);
    let disk = scratch.ok("nullproof inspect --identify id --json").json();
    assert_eq!((&disk["protocol"], &disk["serial"]), (&json!("nvme"), &json!("S1")));
    assert_eq!(
        disk["nvme"]["methods"],
        json!(["sanitize-block", "nvme-format", "nvme-format-crypto"])
    );
    let shown = scratch.ok("nullproof inspect --identify id").says("4.0 GiB").says("1.0 GiB");
    assert!(!shown.stdout.contains("Sector") && !shown.stdout.contains("Security"));

    scratch.write("id", [0; 4096]);
    scratch.run("nullproof inspect --identify id").exits(3).says("no Identify Controller");
    scratch.write("id", "mn : Some SSD\nsn : S1\nfr : 2B\n");
    scratch.run("nullproof inspect --identify id").exits(3).says("lacks the field oacs");
}

#[test]
fn a_target_without_a_drive_shows_no_firmware_or_security() {
    needs!("root", "losetup");
    let scratch = Scratch::new();
    scratch.sparse_image("d.img", MIB);
    let device = scratch.attach("d.img", "");
    for target in [device.to_string(), "d.img".into()] {
        let shown = scratch.ok(&format!("nullproof inspect {target}")).says("2,048 sectors").stdout;
        assert!(
            ["Firmware", "Security", "Health"].iter().all(|row| !shown.contains(row)),
            "{shown}"
        );
    }
}
