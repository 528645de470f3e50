//! A guest with nvme-cli and the model drive, and ways to find and judge its namespaces.

use std::sync::Once;

use serde_json::Value;

use crate::guest::machine::{Guest, System};
use crate::support::{Scratch, have};

const MODEL: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/tcp-drive");

static SYSTEM: System = System::new(
    "nvme-guest",
    concat!(
        "--module nvme-tcp --program nvme --program '",
        env!("CARGO_TARGET_TMPDIR"),
        "/tcp-drive'"
    ),
);

/// `None` if the test has been reported as skipped.
pub fn boot<'a>(scratch: &'a Scratch, devices: &str) -> Option<Guest<'a>> {
    static BUILT: Once = Once::new();
    if !have(&["nvme", "rustc"]) {
        return None;
    }
    BUILT.call_once(|| {
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/nvme/tcp_drive.rs");
        scratch.ok(&format!("rustc --edition 2024 -O -C strip=symbols -o '{MODEL}' '{source}'"));
    });
    SYSTEM.can_boot().then(|| Guest::boot_system(&SYSTEM, scratch, devices))
}

/// Waits for a namespace of the drive with this serial, and links its node as `name`.
pub fn find(guest: &mut Guest, name: &str, serial: &str, namespace: u32) {
    guest.ok(&format!(
        "rm -f {name}; for try in $(seq 600); do for disk in /sys/block/nvme*; do \
           grep -qw {serial} $disk/device/serial && grep -qx {namespace} $disk/nsid \
           && test -b /dev/${{disk##*/}} && ln -s /dev/${{disk##*/}} {name} && exit; \
         done; sleep 0.1; done; exit 1"
    ));
}

/// Whether the namespace still holds marked data, by the block layer's own direct read.
pub fn is_marked(guest: &mut Guest, name: &str) -> bool {
    guest.ok(&format!("dd if={name} of=copy bs=64k iflag=direct"));
    guest.run("grep -q CONFIDENTIAL copy").code == Some(0)
}

/// Erases, demands this exit code, and gives each disk's report.
#[track_caller]
pub fn erase(guest: &mut Guest, arguments: &str, code: i32) -> Vec<Value> {
    let ran = guest.run(&format!("nullproof erase {arguments} --yes --json")).exits(code);
    ran.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[track_caller]
pub fn assert_says(sentences: &Value, words: &str) {
    assert!(sentences.to_string().contains(words), "no {words:?} in {sentences:#}");
}

/// What `inspect` shows must be what nvme-cli and smartctl show.
pub fn decoding_agrees_with_stock_tools(guest: &mut Guest, name: &str) {
    let ours = guest.ok(&format!("nullproof inspect {name} --json")).json();
    let (health, smartctl) =
        (&ours["health"], guest.run(&format!("smartctl -j -a -d nvme {name}")).json());
    let theirs = &smartctl["nvme_smart_health_information_log"];
    assert_eq!(health["status"] == "ok", smartctl["smart_status"]["passed"]);
    assert_eq!(health["power_on_hours"].as_u64().unwrap(), theirs["power_on_hours"]);
    assert_eq!(health["wear_percent"].as_u64().unwrap(), theirs["percentage_used"]);
    assert_eq!(health["media_errors"].as_u64().unwrap(), theirs["media_errors"]);
    assert_eq!(ours["firmware"], smartctl["firmware_version"]);
    assert_eq!(ours["nvme"]["drive_serial"], smartctl["serial_number"]);
    assert_eq!(ours["nvme"]["total_bytes"], smartctl["nvme_total_capacity"]);

    let namespace = guest.ok(&format!("nvme id-ns {name} -o json")).json();
    assert_eq!(ours["visible_sectors"], namespace["nsze"]);
    for form in ["normal", "json", "binary"] {
        let saved = format!(
            "nvme id-ctrl {name} -o {form} | nullproof inspect --identify /proc/self/fd/0 --json"
        );
        let saved = guest.ok(&saved).json();
        assert_eq!(saved["model"], ours["model"]);
        for field in ["drive_serial", "methods", "total_bytes", "unallocated_bytes"] {
            assert_eq!(saved["nvme"][field], ours["nvme"][field], "{field} of {form}");
        }
    }
}
