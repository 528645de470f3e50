//! What of each answer may be shared. Data is withheld unless its layout is known here.

use std::ops::Range;

use super::mask::Mask;
use super::tape::{Exchange, Request};
use crate::wire::ata::{self, BLOCK, Identify};
use crate::wire::scsi::{Cdb, Inquiry, vital};

pub fn redact(exchange: &mut Exchange, mask: &mut Mask) {
    let data = &mut exchange.data;
    let may_share = match &exchange.request {
        _ if data.is_empty() => true,
        Request::Scsi(cdb) => scsi(cdb, data, mask),
        Request::Nvme { admin, opcode, dwords, .. } => {
            *admin && nvme(*opcode, dwords[0], data, mask)
        }
    };
    if !may_share {
        (exchange.data, exchange.withheld) = (Vec::new(), true);
    }
}

/// As much of `range` as `data` has.
fn part(data: &mut [u8], range: Range<usize>) -> &mut [u8] {
    let length = data.len();
    &mut data[range.start.min(length)..range.end.min(length)]
}

/// Drops what follows a page's stated end: an adapter may leave an old transfer's bytes there.
fn cut_to_length(data: &mut Vec<u8>, field: Range<usize>) {
    let stated = part(data, field.clone()).iter().fold(0, |sum, &it| sum << 8 | usize::from(it));
    data.truncate(stated.saturating_add(field.end));
}

fn scsi(cdb: &[u8], data: &mut Vec<u8>, mask: &mut Mask) -> bool {
    match *cdb {
        [0x12, 1, page, ..] if data.get(1) == Some(&page) => return vital_page(page, data, mask),
        // Vendors put a serial after the standard part.
        [0x12, ..] => data.truncate(Inquiry::BYTES.into()),
        // MODE SENSE (10), and LOG SENSE.
        [0x5A, ..] => cut_to_length(data, 0..2),
        [0x4D, ..] => cut_to_length(data, 2..4),
        // READ CAPACITY, REPORT LUNS, REPORT SUPPORTED OPERATION CODES, READ DEFECT DATA.
        [0x25 | 0xA0 | 0x37 | 0xB7, ..] | [0x9E, 0x10, ..] | [0xA3, 0x0C, ..] => {}
        [0xA2, 1, 0, 1, ..] => discovery(data),
        _ => return pass_through(cdb, data, mask),
    }
    true
}

fn vital_page(page: u8, data: &mut Vec<u8>, mask: &mut Mask) -> bool {
    use vital::{BLOCK_LIMITS, CHARACTERISTICS, IDENTIFICATION, SERIAL_NUMBER, SUPPORTED_PAGES};
    cut_to_length(data, 2..4);
    let mut body = part(data, 4..usize::MAX);
    match page {
        SUPPORTED_PAGES | BLOCK_LIMITS | CHARACTERISTICS => {}
        SERIAL_NUMBER => mask.text(body),
        IDENTIFICATION => {
            while let [code_set, _, _, length, rest @ ..] = body {
                let name;
                (name, body) = rest.split_at_mut(usize::from(*length).min(rest.len()));
                if *code_set & 0x0F == 1 { mask.binary(name) } else { mask.text(name) }
            }
        }
        _ => return false,
    }
    true
}

fn pass_through(cdb: &[u8], data: &mut [u8], mask: &mut Mask) -> bool {
    let padded = std::array::from_fn(|index| cdb.get(index).copied().unwrap_or(0));
    let (Ok(Cdb::Ata(wrapped)), Ok(block)) = (Cdb::decode(&padded), data.try_into()) else {
        return false;
    };
    match ata::Command::decode(wrapped.task) {
        ata::Command::Identify => identify(block, mask),
        ata::Command::DcoIdentify | ata::Command::SmartReadData => true,
        _ => false,
    }
}

fn identify(block: &mut [u8; BLOCK], mask: &mut Mask) -> bool {
    const SEALED: u8 = 0xA5;
    // A memory stick may answer with anything, even a sector. Word 47 starts with 80h.
    let is_sealed = block[510] == SEALED;
    if Identify::decode(block).is_err() || !is_sealed && block[95] != 0x80 {
        return false;
    }
    let words = |range: Range<usize>| 2 * range.start..2 * range.end;
    // Names are in order once each word has its high byte first.
    let swap = |block: &mut [u8]| block.chunks_mut(2).for_each(<[u8]>::reverse);
    swap(block);
    mask.text(&mut block[words(10..20)]);
    mask.binary(&mut block[words(108..112)]);
    // The rest of a longer name, the vendor's own words, and the medium's serial.
    [112..116, 129..160, 176..206].into_iter().for_each(|range| block[words(range)].fill(0));
    mask.repeats_in(block);
    swap(block);
    if is_sealed {
        ata::seal(block);
    }
    true
}

fn nvme(opcode: u8, dword_10: u32, data: &mut Vec<u8>, mask: &mut Mask) -> bool {
    match (opcode, dword_10 as u8) {
        // Identify Controller: SN, FGUID, SUBNQN, and the vendor's own bytes.
        (0x06, 0x01) => {
            mask.text(part(data, 4..24));
            mask.binary(part(data, 112..128));
            mask.text(part(data, 768..1024));
            data.truncate(3072);
        }
        // Identify Namespace: NGUID, EUI64, and the vendor's own bytes.
        (0x06, 0x00 | 0x11) => {
            mask.binary(part(data, 104..120));
            mask.binary(part(data, 120..128));
            data.truncate(384);
        }
        // The lists, the block formats, and the logs of health and of Sanitize.
        (0x06, 0x02 | 0x05 | 0x10 | 0x12) | (0x02, 0x02 | 0x81) => {}
        (0x82, _) if dword_10 == 0x0100_0100 => discovery(data),
        _ => return false,
    }
    true
}

/// Level 0 Discovery, without the vendor's part of its header and the vendor's own features.
fn discovery(data: &mut Vec<u8>) {
    const FIRST_VENDOR_CODE: u8 = 0xC0;
    cut_to_length(data, 0..4);
    part(data, 16..48).fill(0);
    let mut features = part(data, 48..usize::MAX);
    while let [code, _, _, length, rest @ ..] = features {
        let body;
        (body, features) = rest.split_at_mut(usize::from(*length).min(rest.len()));
        if *code >= FIRST_VENDOR_CODE {
            body.fill(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn redacted(request: Request, data: &[u8]) -> Exchange {
        let mut exchange = Exchange { data: data.into(), ..Exchange::new(request) };
        redact(&mut exchange, &mut Mask::new([7; 32]));
        exchange
    }

    fn cdb(digits: &str) -> Request {
        Request::Scsi(hex::decode(digits).unwrap())
    }

    #[test]
    fn sectors_and_unknown_answers_are_withheld() {
        let sector = b"a user's letter ".repeat(32);
        let nvme =
            |admin, dword| Request::Nvme { admin, opcode: 2, namespace: 1, dwords: [dword; 3] };
        for request in [
            cdb("28000000000000000100"),
            cdb("850d0e00000001000000000000402500"),
            cdb("85080e0000000100000000000040ec00"),
            cdb("a20110048000000000040000"),
            cdb("12012000fc00"),
            nvme(false, 0x02),
            nvme(true, 0x07),
        ] {
            let exchange = redacted(request, &sector);
            assert!(exchange.withheld && exchange.data.is_empty(), "{exchange:?}");
        }
    }

    #[test]
    fn every_designator_is_masked_however_the_page_ends() {
        let page = b"\0\x83\0\x1c\x01\x03\0\x08\x50SECRET1\x02\x01\0\x0cVENDORSECRETstale SECRET";
        for length in 0..=page.len() {
            let data = redacted(cdb("12018300fc00"), &page[..length]).data;
            assert_eq!(data.len(), length.min(32));
            assert!(!String::from_utf8_lossy(&data).contains("SECR"));
        }
    }
}
