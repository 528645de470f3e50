//! What the model says of itself. `None` is an invalid field in the command.

use super::spec::{LONGEST_TRANSFER, Spec, Unwritten};

const POWER_ON_MINUTES: u32 = 982 * 60 + 1;
const WEAR_PERCENT: u8 = 7;
const GROWN_DEFECTS: u32 = 11;
const PENDING_DEFECTS: u8 = 2;

fn page(code: [u8; 2], body: &[u8]) -> Option<Vec<u8>> {
    Some([&code, &(body.len() as u16).to_be_bytes(), body].concat())
}

pub fn logical_units(count: u8) -> Vec<u8> {
    let entries = (0..count).flat_map(|lun| [0, lun, 0, 0, 0, 0, 0, 0]);
    [0, 0, 0, count * 8, 0, 0, 0, 0].into_iter().chain(entries).collect()
}

pub fn inquiry(spec: &Spec) -> Vec<u8> {
    let names = format!("{:8}{:16}M001", spec.vendor, spec.product);
    [&[0, 0, 6, 0x12, 31, u8::from(spec.protection > 0), 0x10, 0x02], names.as_bytes()].concat()
}

pub fn vital(spec: &Spec, code: u8) -> Option<Vec<u8>> {
    let mut body = vec![0; 60];
    match code {
        0x00 => body = vec![0x00, 0x80, 0x83, 0xB0, 0xB1],
        0x80 => body = spec.serial.clone().into_bytes(),
        0x83 => {
            let number =
                spec.serial.bytes().fold(0u32, |sum, byte| sum.wrapping_mul(31) ^ u32::from(byte));
            let name = |flags: [u8; 2], port: u8| {
                [&flags[..], &[0, 8, 0x50, 0, 0, port], &number.to_be_bytes()].concat()
            };
            // A SAS port's name comes first, so that it could be mistaken for the drive's.
            body = [name([0x61, 0x93], 1), name([0x01, 0x03], 0)].concat();
        }
        0xB0 => body[4..8].copy_from_slice(&(LONGEST_TRANSFER as u32).to_be_bytes()),
        0xB1 => {
            body[..2].copy_from_slice(&if spec.spins { 10_020u16 } else { 1 }.to_be_bytes());
            body[3] = match spec.unwritten {
                Unwritten::Data | Unwritten::GuardError => 0x53,
                Unwritten::MediumError => 0xA3,
                Unwritten::WriteRequired => 0xF3,
            };
        }
        _ => return None,
    }
    page([0, code], &body)
}

pub fn capacity(spec: &Spec, sectors: usize, long: bool) -> Vec<u8> {
    let (last, size) =
        ((sectors as u64 - 1).to_be_bytes(), (spec.sector_size as u32).to_be_bytes());
    let protection = if spec.protection == 0 { 0 } else { (spec.protection - 1) << 1 | 1 };
    if long {
        [&last[..], &size, &[protection], &[0; 19]].concat()
    } else {
        [&last[4..], &size].concat()
    }
}

/// MODE SENSE (6) and (10).
pub fn mode(spec: &Spec, visible: usize, cdb: &[u8]) -> Option<Vec<u8>> {
    let (is_ten, wanted, defaults) = (cdb[0] == 0x5A, cdb[2] & 0x3F, cdb[2] >> 6 == 2);
    let long = is_ten && cdb[1] & 0x10 != 0;
    let sectors = if defaults && spec.tells_full_capacity { spec.sectors } else { visible };
    let (count, size) = ((sectors as u64).to_be_bytes(), (spec.sector_size as u64).to_be_bytes());
    let descriptor = match (cdb[1] & 0x08 != 0, long) {
        (true, _) => Vec::new(),
        (_, true) => [count, size].concat(),
        (_, false) => [&count[4..], &size[4..]].concat(),
    };
    // Error recovery, caching, control and informational exceptions. All can be saved.
    let all =
        [(0x01, 10, [0xC0, 20]), (0x08, 18, [4, 0]), (0x0A, 10, [0, 0]), (0x1C, 10, [0x10, 6])];
    let mut pages = Vec::new();
    for (code, length, start) in all.into_iter().filter(|page| [page.0, 0x3F].contains(&wanted)) {
        pages.extend(
            [&[0x80 | code, length], &start[..], &vec![0; usize::from(length) - 2]].concat(),
        );
    }
    let (described, rest) = (descriptor.len() as u8, (descriptor.len() + pages.len()) as u8);
    let header = match is_ten {
        true => vec![0, rest + 6, 0, 0x10, u8::from(described == 16), 0, 0, described],
        false => vec![rest + 3, 0, 0x10, described],
    };
    (!pages.is_empty() && matches!(cdb[3], 0 | 0xFF)).then(|| [header, descriptor, pages].concat())
}

/// A drive with dead sectors predicts its failure.
pub fn log(spec: &Spec, code: u8, subpage: u8) -> Option<Vec<u8>> {
    let parameter = |code: u8, value: &[u8]| [&[0, code, 3, value.len() as u8], value].concat();
    let mut listed = vec![0x00, 0x02, 0x03, 0x05, 0x11, 0x15, 0x2F];
    listed.retain(|&code| code != 0x11 || !spec.spins);
    let body = match (code, subpage) {
        _ if !listed.contains(&code) => return None,
        (0x00, 0x00) => listed,
        (0x00, 0xFF) => {
            let mut pairs: Vec<_> = listed.into_iter().map(|code| [code, 0]).collect();
            pairs.extend([[0x00, 0xFF], [0x15, 0x01]]);
            pairs.sort();
            pairs.concat()
        }
        // Each counter has its own value, and the uncorrected errors equal the page's code.
        (0x02 | 0x03 | 0x05, 0) => {
            let value =
                |counter| if counter == 6 { code.into() } else { 1000 + u64::from(counter) };
            (0..=6).flat_map(|counter| parameter(counter, &value(counter).to_be_bytes())).collect()
        }
        (0x11, 0) => parameter(1, &[0, 0, 0, WEAR_PERCENT]),
        (0x15, 0) => parameter(0, &[&POWER_ON_MINUTES.to_be_bytes()[..], &[0; 8]].concat()),
        (0x15, 1) => parameter(0, &[0, 0, 0, PENDING_DEFECTS]),
        (0x2F, 0) if spec.dead.is_empty() => parameter(0, &[0, 0, 27, 85]),
        (0x2F, 0) => parameter(0, &[0x5D, 0x10, 27, 85]),
        _ => return None,
    };
    page([u8::from(subpage != 0) << 6 | code, subpage], &body)
}

/// READ DEFECT DATA (12), with the grown list in the format "bytes from index".
pub fn defects() -> Vec<u8> {
    let bytes = GROWN_DEFECTS * 8;
    [&[0, 0x0C, 0, 0], &bytes.to_be_bytes()[..], &vec![0; bytes as usize]].concat()
}

/// REPORT SUPPORTED OPERATION CODES, about one command.
pub fn support(spec: &Spec, cdb: &[u8]) -> Option<Vec<u8>> {
    let (is_supported, length) = match (cdb[2] & 7, cdb[3]) {
        (2, 0x48) => (spec.actions.contains(&cdb[5]) || cdb[5] == 0x1F, 10),
        (1, 0x04) => (true, 6),
        (1, 0x48) | (0, _) => return None,
        _ => (false, 0),
    };
    let usage = [&[0, 3, 0, length, cdb[3]], &[0xFF; 9][..usize::from(length.max(1)) - 1]].concat();
    Some(if is_supported { usage } else { vec![0, 1, 0, 0] })
}
