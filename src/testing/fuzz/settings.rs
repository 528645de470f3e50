//! What people write, and the state file of an emulated drive.

use std::fmt::{Debug, Display};
use std::path::Path;
use std::str::FromStr;

use super::harness::{Harness, contents, scratch};
use crate::base::text;
use crate::emulate::ata::{self as emulated, Fault, Profile, Settings};
use crate::report::Certificate;
use crate::sanitize::OpenDisk;
use crate::store::{self, Access};
use crate::verify::{Coverage, Fill, Seed};
use crate::wire::ata::{Credential, Password, PasswordBlock};

pub const DRIVE_STATE: Harness = Harness { run: drive_state, seeds: drive_states };
pub const CERTIFICATE: Harness = Harness {
    run: certificate,
    seeds: || {
        vec!["# lab\r\noperator = \"Zoë\"\r\nasset-tag = '7'\nnotes = \"\"\"a\nb\"\"\"".into()]
    },
};
pub const OPTION: Harness = Harness {
    run: option,
    seeds: || {
        ["skip=2048+8", "fill=33CC", "0x33cc55aa", "0.5%", &"7e".repeat(32)].map(Vec::from).into()
    },
};
pub const PASSWORD: Harness = Harness {
    run: password,
    seeds: || {
        let hex = format!("hex:{}", "fe".repeat(32));
        [&b"NULL\r\n"[..], b"\xFF\xFEa\0 \0\n\0", hex.as_bytes()].map(Vec::from).into()
    },
};

const IMAGE_BYTES: usize = 32 << 10;
const STATE_FILE: &str = "disk.nullproof";

fn image_in(folder: &Path) -> std::sync::Arc<dyn store::Store> {
    std::fs::write(folder.join("disk"), contents(IMAGE_BYTES)).unwrap();
    store::open(folder.join("disk").as_os_str(), None, Access::Inspect).unwrap()
}

fn drive_state(bytes: &[u8]) -> Option<()> {
    let folder = scratch();
    std::fs::write(folder.path().join(STATE_FILE), bytes).unwrap();
    let drive = emulated::open(image_in(folder.path()), Access::Inspect).ok()?;
    let disk = OpenDisk::of_ata(drive.clone()).describe().unwrap();
    super::identify::check_disk(&disk);
    let sector_size = u64::from(disk.sector_size);
    assert_eq!(disk.visible_sectors * sector_size, drive.size());
    assert!(disk.factory_sectors.is_none_or(|all| all * sector_size == IMAGE_BYTES as u64));
    assert!(std::fs::read(folder.path().join(STATE_FILE)).unwrap() == bytes);
    Some(())
}

fn drive_states() -> Vec<Vec<u8>> {
    let faults = vec![Fault::Reassigned(1..3), Fault::Unreadable(4..5), Fault::Fill(vec![0x33])];
    let stored = |settings| {
        let folder = scratch();
        emulated::configure(image_in(folder.path()), &settings).unwrap();
        std::fs::read(folder.path().join(STATE_FILE)).unwrap()
    };
    vec![
        stored(Settings { hpa: 3, dco: 5, faults, ..Settings::default() }),
        stored(Settings { amac: 1, sector_size: Some(4096), ..Settings::default() }),
        stored(Settings { profile: Profile::Dk23ea, frozen: true, ..Settings::default() }),
    ]
}

fn through_file<T>(bytes: &[u8], read: impl FnOnce(&Path) -> T) -> T {
    let folder = scratch();
    std::fs::write(folder.path().join("file"), bytes).unwrap();
    read(&folder.path().join("file"))
}

fn certificate(bytes: &[u8]) -> Option<()> {
    let read = |bytes| through_file(bytes, Certificate::from_settings).ok();
    let certificate = read(bytes)?;
    assert_eq!(read(toml::to_string(&certificate).unwrap().as_bytes()), Some(certificate));
    Some(())
}

fn round_trip<T: FromStr + Display + PartialEq + Debug>(text: &str) -> Option<()> {
    let value: T = text.parse().ok()?;
    assert_eq!(value.to_string().parse().ok(), Some(value));
    Some(())
}

fn option(bytes: &[u8]) -> Option<()> {
    let text = str::from_utf8(bytes).ok()?;
    let coverage = text.parse::<Coverage>().ok().map(Coverage::percent);
    let coverage = coverage.map(|percent| assert!(0.0 < percent && percent <= 100.0));
    round_trip::<Fault>(text).or(round_trip::<Fill>(text)).or(round_trip::<Seed>(text)).or(coverage)
}

fn password(bytes: &[u8]) -> Option<()> {
    let line = through_file(bytes, text::read_secret).ok()?;
    assert!(!line.is_empty() && !line.contains(['\r', '\n', '\0']));
    let password = Password::parse(&line).ok()?;
    // Never cut short, which would set a password other than the one given.
    let is_literal = *line != "NULL" && !line.starts_with("hex:");
    assert!(!is_literal || password.as_bytes().starts_with(line.as_bytes()));
    let block = PasswordBlock::new(&Credential { password, master: false });
    assert_eq!(PasswordBlock::decode(&block.encode()), block);
    Some(())
}
