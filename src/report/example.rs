//! An honest report of a physical drive, for tests to start from.
#![allow(clippy::unwrap_used)]

use std::sync::LazyLock;

use serde_json::json;

use super::{Key, Report, Signed};
use crate::sanitize::WitnessCount;
use crate::verify::{
    Coverage, Expected, Fill, Geometry, Mode, Plan, Seed, Tally, Verification, digests_of_fill,
};
use crate::wire::ata::Security;

pub fn key() -> &'static Key {
    static KEY: LazyLock<Key> =
        LazyLock::new(|| Key::of_state(tempfile::tempdir().unwrap().path(), |_| ()).unwrap());
    &KEY
}

pub fn signed(report: Report) -> Signed {
    Signed::new(report.clone(), report.to_file(), key(), &|| true).unwrap()
}

pub fn passed() -> Report {
    read_back(Mode::Full, 1 << 20)
}

pub fn read_back(mode: Mode, bytes: u64) -> Report {
    let plan =
        Plan::new(Geometry { sector_size: 512, bytes }, mode, Coverage::default(), Seed([7; 32]));
    let (blake3, transcript) = digests_of_fill(&plan, &Fill::zeros());
    let verification = Verification {
        complete: true,
        sectors_read: plan.sectors_to_read(),
        detectable_bytes: plan.detectable_bytes(),
        blake3,
        transcript: Some(transcript),
        map: ".".repeat(200),
        ..Tally::new(&plan).record(&plan, &Expected::Fill(Fill::zeros()))
    };
    let sectors = bytes / 512;
    serde_json::from_value(json!({
        "schema": Report::SCHEMA, "id": "1", "verdict": "passed", "reasons": [], "limits": [],
        "started": "2030-01-01T00:00:00Z", "finished": "2030-01-01T00:01:00Z",
        "tool": {"name": "nullproof", "version": "0"}, "host": "bench", "certificate": {},
        "disk": {
            "kind": "ata", "location": "/dev/sdz", "emulated": false, "model": "Disk",
            "serial": "S1", "firmware": "F1", "sector_size": 512, "physical_sector_size": 512,
            "visible_sectors": sectors, "native_sectors": sectors, "factory_sectors": sectors,
            "security": Security::default(),
        },
        "erase": {
            "method": "security", "performed_by": "firmware", "category": "clear",
            "intercepted": false, "commands": [], "sectors_written": 0, "sectors_read": 0,
            "witnesses": WitnessCount::default(),
        },
        "verification": verification,
    }))
    .unwrap()
}
