//! What must hold for every file that `inspect --diagnostics` writes in a guest.

use serde_json::Value;

use super::machine::Guest;

/// Takes the diagnostics of `disk`, whose sectors hold `marker`. Gives the file.
///
/// `NULLPROOF_KEEP_DIAGNOSTICS` names a folder to copy it to, for a new sample.
pub fn take(guest: &mut Guest, disk: &str, marker: &str) -> Value {
    let shown =
        guest.ok(&format!("nullproof inspect {disk} --json --diagnostics drive.json")).json();
    let file = guest.ok("cat drive.json");
    let (text, diagnostics) = (&file.stdout, file.json());
    assert_eq!(diagnostics["schema"], "nullproof.diagnostics/1");
    for field in ["model", "firmware", "visible_sectors", "protocol"] {
        assert_eq!(diagnostics["found"]["disk"][field], shown[field]);
    }
    assert!(diagnostics["exchanges"].as_array().unwrap().iter().any(|it| it["withheld"] == true));

    let wwn = shown["wwn"].as_str().unwrap().split_once('.').unwrap().1;
    let serial = shown["nvme"]["drive_serial"].as_str().or(shown["serial"].as_str()).unwrap();
    for secret in [serial.into(), marker.into(), hex::decode(wwn).unwrap()] {
        // As ATA stores it.
        let swapped = Vec::from_iter(secret.chunks_exact(2).flat_map(|pair| [pair[1], pair[0]]));
        for form in
            [String::from_utf8_lossy(&secret).into(), hex::encode(&secret), hex::encode(swapped)]
        {
            assert!(!text.contains::<&str>(&form), "{form} is in {text}");
        }
    }
    if let Some(folder) = std::env::var_os("NULLPROOF_KEEP_DIAGNOSTICS") {
        let name = format!("{}.json", shown["protocol"].as_str().unwrap());
        std::fs::write(std::path::Path::new(&folder).join(name), text).unwrap();
    }
    diagnostics
}
