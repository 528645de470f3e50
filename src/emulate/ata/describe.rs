//! What the drive says about itself: IDENTIFY DEVICE (7.16) and SMART data.

use std::ops::Range;

use super::firmware::State;
use super::profile::{Behaviour, Enhanced};
use crate::store::Origin;
use crate::wire::ata::{BLOCK, Width, seal};

const FIRMWARE_REVISION: &str = "EMULATED";
/// The top bits that mark words 83, 84, 87, 106, 119 and 120 as meaningful.
const VALID: u16 = 0x4000;
const DEFAULT_TRANSLATION: (u8, u8) = (16, 63);
const MAX_CHS_SECTORS: u64 = 16_383 * 16 * 63;
const REALLOCATED_SECTORS: u8 = 5;
const REALLOCATION_EVENTS: u8 = 196;

/// Words that are the same on every drive: a fixed disk with LBA, DMA and the usual timings.
const FIXED_WORDS: [(usize, u16); 15] = [
    (0, 0x0040),
    (2, 0xC837),
    (47, 0x8000),
    (49, 0x0F00),
    (50, VALID),
    (53, 0x0007),
    (63, 0x0007),
    (64, 0x0003),
    (65, 120),
    (66, 120),
    (67, 120),
    (68, 120),
    (84, VALID),
    (87, VALID),
    (88, 0x203F),
];

struct Words([u16; BLOCK / 2]);

impl Words {
    fn number(&mut self, words: Range<usize>, value: u64) {
        for (index, word) in self.0[words].iter_mut().enumerate() {
            *word = (value >> (16 * index)) as u16;
        }
    }

    fn text(&mut self, words: Range<usize>, text: &str) {
        let mut bytes = text.chars().map(|c| if matches!(c, ' '..='~') { c as u8 } else { b'?' });
        for word in &mut self.0[words] {
            *word = u16::from_be_bytes(std::array::from_fn(|_| bytes.next().unwrap_or(b' ')));
        }
    }

    fn sealed(&self) -> [u8; BLOCK] {
        let mut block = std::array::from_fn(|index| self.0[index / 2].to_le_bytes()[index % 2]);
        seal(&mut block);
        block
    }
}

fn bits(flags: &[(u16, bool)]) -> u16 {
    flags.iter().map(|(bit, set)| u16::from(*set) << bit).sum()
}

/// Words 89 and 90, in the extended format where the short one cannot hold the time.
fn erase_time(minutes: u64) -> u16 {
    match minutes.div_ceil(2) {
        units @ ..255 => units as u16,
        units => 0x8000 | units.min(0x7FFF) as u16,
    }
}

impl State {
    pub fn identify(&self, origin: &Origin, erase_minutes: u64) -> [u8; BLOCK] {
        let behaviour = self.persistent.profile.behaviour();
        let mut words = Words([0; BLOCK / 2]);
        for (index, value) in FIXED_WORDS {
            words.0[index] = value;
        }
        words.text(10..20, &origin.serial);
        words.text(23..27, FIRMWARE_REVISION);
        words.text(27..47, &origin.model);
        let solid_state = u16::from(origin.rotational == Some(false));
        words.0[217] = behaviour.rpm.unwrap_or(solid_state);
        self.describe_chs(&mut words);
        self.describe_capacity(&mut words, &behaviour, origin);
        self.describe_features(&mut words, &behaviour);
        self.describe_security(&mut words, &behaviour, erase_minutes);
        words.sealed()
    }

    fn describe_chs(&self, words: &mut Words) {
        let geometry = |(heads, per_track): (u8, u8)| {
            let per_cylinder = u64::from(heads) * u64::from(per_track);
            let cylinders = self.visible_sectors().min(MAX_CHS_SECTORS) / per_cylinder;
            [cylinders.min(0xFFFF) as u16, heads.into(), per_track.into()]
        };
        [words.0[1], words.0[3], words.0[6]] = geometry(DEFAULT_TRANSLATION);
        let current = geometry(self.session.translation.unwrap_or(DEFAULT_TRANSLATION));
        words.0[54..57].copy_from_slice(&current);
        words.number(57..59, current.into_iter().map(u64::from).product());
    }

    fn describe_capacity(&self, words: &mut Words, behaviour: &Behaviour, origin: &Origin) {
        let (sectors, logical) = (self.visible_sectors(), self.persistent.sector_size);
        words.number(60..62, sectors.min(Width::Lba28.max_lba()));
        if behaviour.width == Width::Lba48 {
            words.number(100..104, sectors);
        }
        let of_image = origin.image.as_ref().map_or(0, |_| origin.physical_sector_size);
        let exponent =
            (behaviour.least_physical_sector.max(of_image) / logical).max(1).ilog2() as u16;
        words.0[106] = VALID | exponent | bits(&[(13, exponent > 0), (12, logical > 512)]);
        if logical > 512 {
            words.number(117..119, (logical / 2).into());
        }
        words.0[209] = VALID;
    }

    fn describe_features(&self, words: &mut Words, behaviour: &Behaviour) {
        let (wide, amac) = (behaviour.width == Width::Lba48, self.persistent.amac);
        // SMART, power management, write cache, HPA.
        let first = bits(&[(0, true), (3, true), (5, true), (10, !amac)]);
        // 48-bit addresses, DCO, FLUSH CACHE and its EXT form.
        let second = bits(&[(10, wide), (11, true), (12, true), (13, wide)]);
        words.0[80] = (2 << behaviour.standard) - (1 << 4);
        words.0[82] = first | bits(&[(1, true)]);
        words.0[83] = second | VALID;
        words.0[85] = first | bits(&[(1, self.persistent.passwords.enabled())]);
        words.0[86] = second | bits(&[(15, behaviour.serial_ata)]);
        if behaviour.serial_ata {
            // All three link speeds; SATA 3.0.
            (words.0[76], words.0[222]) = (0x000E, 0x1020);
            (words.0[119], words.0[120]) = (VALID | bits(&[(8, amac)]), VALID);
        }
        if behaviour.sanitize {
            words.0[59] = bits(&[10, 12, 13, 14, 15].map(|bit| (bit, true)));
        }
    }

    fn describe_security(&self, words: &mut Words, behaviour: &Behaviour, erase_minutes: u64) {
        let passwords = &self.persistent.passwords;
        let enhanced = behaviour.enhanced == Enhanced::Supported;
        words.0[89] = erase_time(erase_minutes);
        words.0[90] = if enhanced { words.0[89] } else { 0 };
        words.0[92] = passwords.master_identifier;
        words.0[128] = bits(&[
            (0, true),
            (1, passwords.enabled()),
            (2, self.session.locked),
            (3, self.session.frozen),
            (4, self.attempts_expired()),
            (5, enhanced),
            (8, passwords.maximum),
        ]);
    }

    /// Attribute 5 counts the reassignment list; 196 counts the defect list as well.
    pub fn smart_data(&self) -> [u8; BLOCK] {
        let count = |list: &[Range<u64>]| list.iter().map(|it| it.end - it.start).sum::<u64>();
        let reassigned = count(&self.persistent.reassigned);
        let events = reassigned + count(&self.persistent.defects);
        let attributes = [(REALLOCATED_SECTORS, reassigned), (REALLOCATION_EVENTS, events)];
        let mut block = [0; BLOCK];
        // The revision of the layout.
        block[0] = 0x10;
        for (entry, (id, raw)) in block[2..].chunks_mut(12).zip(attributes) {
            // Flags (an online event count), then the present and worst normalised values.
            entry[..5].copy_from_slice(&[id, 0x32, 0, 100, 100]);
            entry[5..11].copy_from_slice(&raw.to_le_bytes()[..6]);
        }
        block[511] = block.iter().fold(0u8, |sum, byte| sum.wrapping_sub(*byte));
        block
    }
}
