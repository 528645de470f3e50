//! Identify Controller data that was saved to a file.

use std::collections::BTreeMap;

use serde_json::Value;

use super::NvmeDetails;
use crate::base::text;
use crate::drive::{Disk, Protocol};
use crate::store::Kind;
use crate::wire::ata::Security;
use crate::wire::nvme::{Controller, IDENTIFY_BYTES};

/// Fields by nvme-cli's names, each with its offset and length.
const TEXTS: [(&str, usize, usize); 3] = [("sn", 4, 20), ("mn", 24, 40), ("fr", 64, 8)];
const NUMBERS: [(&str, usize, usize); 5] = [
    ("oacs", 256, 2),
    ("tnvmcap", 280, 16),
    ("unvmcap", 296, 16),
    ("sanicap", 328, 4),
    ("fna", 524, 1),
];

/// The drive that a capture describes: 4,096 raw bytes, or what `nvme id-ctrl` prints as text or
/// as JSON. `None` if it is none of these, and an error if it is a broken one.
pub fn parse_capture(bytes: &[u8], location: String) -> Option<Result<Disk, String>> {
    let raw = match text::decode(bytes) {
        Ok(text) => to_raw(&fields(&text)?),
        Err(_) if bytes.len() == IDENTIFY_BYTES => Ok(bytes.to_vec()),
        Err(_) => return None,
    };
    let is_text = |field: &str| field.chars().all(|c| c == ' ' || c.is_ascii_graphic());
    let is_named =
        |it: &Controller| !it.model.is_empty() && is_text(&it.model) && is_text(&it.serial);
    Some(raw.and_then(|raw| {
        let controller = Controller::decode(&raw).filter(is_named);
        let controller = controller.ok_or("it names no model, so it is no Identify Controller")?;
        Ok(disk(&controller, location))
    }))
}

fn fields(text: &str) -> Option<BTreeMap<String, String>> {
    let as_text = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let fields: BTreeMap<_, _> = match serde_json::from_str::<BTreeMap<String, Value>>(text) {
        Ok(object) => object.into_iter().map(|(name, value)| (name, as_text(value))).collect(),
        Err(_) => (text.lines().filter_map(|line| line.split_once(':')))
            .map(|(name, value)| (name.trim().into(), value.trim().into()))
            .collect(),
    };
    fields.contains_key("mn").then_some(fields)
}

fn to_raw(fields: &BTreeMap<String, String>) -> Result<Vec<u8>, String> {
    let field = |name| fields.get(name).ok_or_else(|| format!("it lacks the field {name}"));
    let mut raw = vec![0; IDENTIFY_BYTES];
    for (name, at, length) in TEXTS {
        raw[at..at + length].iter_mut().zip(field(name)?.bytes()).for_each(|(to, from)| *to = from);
    }
    for (name, at, length) in NUMBERS {
        let value = number(field(name)?).ok_or_else(|| format!("its {name} is no number"))?;
        raw[at..at + length].copy_from_slice(&value.to_le_bytes()[..length]);
    }
    Ok(raw)
}

/// nvme-cli groups the digits of large numbers as the locale does.
fn number(text: &str) -> Option<u128> {
    match text.strip_prefix("0x") {
        Some(digits) => u128::from_str_radix(digits, 16).ok(),
        None => {
            let whole = text.strip_suffix(".0").unwrap_or(text);
            whole.replace([',', '.', '\'', ' ', '\u{202F}'], "").parse().ok()
        }
    }
}

fn disk(controller: &Controller, location: String) -> Disk {
    Disk {
        kind: Kind::Block,
        location,
        format: None,
        emulated: false,
        profile: None,
        model: controller.model.clone(),
        serial: controller.serial.clone(),
        firmware: controller.firmware.clone(),
        rotational: None,
        // Blocks belong to namespaces, of which this data says nothing.
        sector_size: 0,
        physical_sector_size: 0,
        visible_sectors: 0,
        native_sectors: None,
        factory_sectors: None,
        security: Security::default(),
        protocol: Some(Protocol::Nvme),
        wwn: None,
        usb_serial: None,
        health: None,
        volume: false,
        files: Vec::new(),
        lies_on: Vec::new(),
        served_as: None,
        read_only: false,
        unreached: Vec::new(),
        stored_hashes: Default::default(),
        nvme: Some(NvmeDetails::of_controller(controller)),
    }
}
