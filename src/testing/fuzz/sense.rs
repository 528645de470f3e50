//! What a drive or a bridge answers to a SCSI command.

use super::harness::{Harness, unhex};
use crate::wire::ata::{Registers, Width};
use crate::wire::scsi::{AtaReturn, Inquiry, Sense};

pub const SENSE: Harness = Harness { run: sense, seeds: layouts };
pub const INQUIRY: Harness = Harness {
    run: inquiry,
    seeds: || {
        let standard = b"\0\0\x05\x02\x1f\0\0\0ATA     Disk            1.00";
        vec![standard.to_vec(), [unhex("00 00 00 03 00 80 89"), vec![0; 29]].concat()]
    },
};

fn sense(bytes: &[u8]) -> Option<()> {
    for width in [Width::Lba28, Width::Lba48] {
        let Some(found) = AtaReturn::decode(bytes, width) else { continue };
        let registers = found.registers;
        assert!(registers.lba <= width.max_lba());
        assert!(found.whole || (registers.count, registers.lba) == (0, 0));
        let key = bytes[if bytes[0] == 0x72 { 1 } else { 2 }] & 0x0F;
        assert!(!registers.succeeded() || key <= 1, "success under sense key {key}");

        let encoded = Sense::encode_registers(&registers, width == Width::Lba48);
        assert_eq!(AtaReturn::decode(&encoded, width).unwrap().registers, registers);
        // What follows the stated length is stale buffer, and must not count.
        let stated = bytes.len().min(14.max(8 + usize::from(bytes[7])));
        assert_eq!(AtaReturn::decode(&bytes[..stated], width), Some(found));
    }
    let sense = Sense::decode(bytes)?;
    assert_eq!(Sense::decode(&sense.encode()), Some(sense));
    Some(())
}

fn layouts() -> Vec<Vec<u8>> {
    vec![
        Sense::INVALID_OPCODE.encode(),
        Sense::encode_registers(&Registers::OK, true),
        Sense::encode_registers(&Registers::ABORTED, false),
        unhex("7201001d 00000012 03020000 090c0100 8007 040105020603 4f50"),
        unhex("f00001 00504000 0a 80af6d70 001d 00000000"),
        unhex("70000b 00000000 0a 0441e001 0000 00008000 0000"),
    ]
}

fn inquiry(bytes: &[u8]) -> Option<()> {
    if Inquiry::lists_ata_page(bytes) {
        assert!(bytes[4..].iter().take(bytes[3].into()).any(|page| *page == 0x89));
    }
    let inquiry = Inquiry::decode(bytes)?;
    assert!(inquiry.vendor.chars().count() <= 8 && inquiry.product.chars().count() <= 16);
    assert!(!inquiry.names_ata() || bytes[8..16].windows(3).any(|name| name == b"ATA"));
    Some(())
}
