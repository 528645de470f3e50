//! What an NVMe drive answers, and captures of it.

use super::harness::{Harness, take, unhex};
use crate::drive::nvme::parse_capture;
use crate::wire::locking::Locking;
use crate::wire::nvme::{
    self, Command, Controller, FormatErase, HealthLog, IDENTIFY_BYTES, Namespace, SanitizeAction,
    SanitizeLog, SanitizeState,
};
use crate::wire::opal::Answer;

pub const CONTROLLER: Harness = Harness { run: controller, seeds: || vec![named_controller()] };
pub const NAMESPACE: Harness = Harness { run: namespace, seeds: namespaces };
pub const LISTS: Harness =
    Harness { run: lists, seeds: || vec![unhex("00000000 01000000 02000000 07000000")] };
pub const LOGS: Harness =
    Harness { run: logs, seeds: || vec![unhex("ffff 0101 0c020000 ffffffff 78000000 05000000")] };
pub const LOCKING: Harness = Harness {
    run: |bytes| {
        Answer::decode(bytes);
        Locking::decode(bytes).map(|it| assert!(it.enabled || !it.shadowed))
    },
    seeds: || vec![[unhex("00000038"), vec![0; 44], unhex("000210011f 040210030200 00")].concat()],
};
pub const CAPTURE: Harness = Harness { run: capture, seeds: captures };

/// Inputs stay short, so that mutations land on fields.
fn padded(bytes: &[u8]) -> Vec<u8> {
    let mut all = bytes.to_vec();
    all.resize(IDENTIFY_BYTES, 0);
    all
}

fn named_controller() -> Vec<u8> {
    let mut data = format!("\0\0\0\0{:20}{:40}{:8}", "SERIAL", "A model", "1.0").into_bytes();
    data.resize(526, 0);
    (data[256], data[281], data[328], data[524]) = (0x0B, 0x10, 7, 4);
    data
}

fn controller(bytes: &[u8]) -> Option<()> {
    assert_eq!(Controller::decode(bytes).is_some(), bytes.len() >= IDENTIFY_BYTES);
    let data = padded(bytes);
    let controller = Controller::decode(&data)?;
    assert!(controller.serial.chars().count() <= 20 && controller.model.chars().count() <= 40);
    assert_eq!(controller.formats_together || controller.erases_together, data[524] & 3 != 0);
    assert!(!controller.offers_format(FormatErase::Crypto) || data[256] & 2 != 0);
    Some(())
}

fn namespaces() -> Vec<Vec<u8>> {
    let with = |last_format: u8, chosen: u8, protection: u8| {
        let mut data = [vec![0; 128], unhex("08000900").repeat(20)].concat();
        (data[1], data[25], data[26], data[29]) = (8, last_format, chosen, protection);
        data
    };
    vec![with(0, 0, 0), with(7, 0x13, 9), with(19, 0x22, 2)]
}

/// Whatever a namespace says, a Format must ask for an erase and repeat the present format.
fn namespace(bytes: &[u8]) -> Option<()> {
    let data = padded(bytes);
    let found = Namespace::decode(&data)?;
    assert!(found.bytes() >= 512);
    assert!(matches!(nvme::protection_bytes(&data, found.format.index), Some(8 | 16)));
    for erase in [FormatErase::UserData, FormatErase::Crypto] {
        let [dword, ..] =
            Command::Format { namespace: 1, keep: found.format, erase }.entry().dwords;
        let (chosen, protection) = (u32::from(data[26]), u32::from(data[29]));
        let upper_index = if data[25] >= 16 { chosen >> 5 & 3 } else { 0 };
        assert_eq!((dword & 0x1F, dword >> 5 & 0xF), (chosen & 0x1F, protection & 0xF));
        assert_eq!((dword >> 9 & 7, dword >> 12), (erase as u32, upper_index));
    }
    Some(())
}

fn lists(mut bytes: &[u8]) -> Option<()> {
    let after = u32::from_le_bytes(take(&mut bytes)?);
    let data = padded(bytes);
    assert!(nvme::controller_list(&data).is_none_or(|list| list.len() < IDENTIFY_BYTES / 2));
    let list = nvme::namespace_list(&data, after)?;
    assert!(list.is_sorted() && list.iter().all(|id| (after..u32::MAX).contains(&(id - 1))));
    Some(())
}

fn logs(bytes: &[u8]) -> Option<()> {
    assert_eq!(HealthLog::decode(&padded(bytes))?.critical_warnings, *bytes.first()?);
    let log = SanitizeLog::decode(bytes)?;
    assert_eq!(log.state == SanitizeState::Done, matches!(bytes[2] & 7, 1 | 4));
    assert!(log.estimate(SanitizeAction::Overwrite).is_none_or(|time| !time.is_zero()));
    Some(())
}

fn captures() -> Vec<Vec<u8>> {
    let json = r#"{"sn":"S1 ","mn":"M","fr":"1","oacs":23,"tnvmcap":"512","unvmcap":0,"sanicap":3,"fna":4}"#;
    let text =
        "sn : S1\nmn : M\nfr : 1\noacs : 0x17\ntnvmcap : 1,024\nunvmcap : 0\nsanicap : 0\nfna : 0";
    vec![json.into(), text.into(), padded(&named_controller())]
}

fn capture(bytes: &[u8]) -> Option<()> {
    let disk = parse_capture(bytes, String::new())?.ok()?;
    assert!(!disk.model.is_empty() && !disk.model.contains(char::is_control));
    Some(())
}
