//! AES-256-XTS (IEEE 1619, section 5.3) on 512-byte sectors, with the sector's number as the tweak.
//! dm-crypt calls this `aes-xts-plain64`.

use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use aes::{Aes256, Block};

pub const KEY_BYTES: usize = 64;
pub const SECTOR: usize = 512;
const BLOCKS_IN_SECTOR: usize = SECTOR / 16;
/// The processor's AES instructions are fast only on many blocks at once.
const SECTORS_AT_ONCE: usize = 8;

pub struct Xts {
    data: Aes256,
    tweak: Aes256,
}

impl Xts {
    pub fn new(key: &[u8; KEY_BYTES]) -> Self {
        let halves = key.as_chunks::<32>().0;
        Self { data: Aes256::new((&halves[0]).into()), tweak: Aes256::new((&halves[1]).into()) }
    }

    /// `sectors` are whole ones, and start at byte `offset` of the disk.
    pub fn encrypt(&self, sectors: &mut [u8], offset: u64) {
        self.between_masks(sectors, offset, |blocks| self.data.encrypt_blocks(blocks));
    }

    pub fn decrypt(&self, sectors: &mut [u8], offset: u64) {
        self.between_masks(sectors, offset, |blocks| self.data.decrypt_blocks(blocks));
    }

    fn between_masks(&self, sectors: &mut [u8], offset: u64, cipher: impl Fn(&mut [Block])) {
        let mut masks = [0; SECTORS_AT_ONCE * BLOCKS_IN_SECTOR];
        let firsts = (offset / SECTOR as u64..).step_by(SECTORS_AT_ONCE);
        for (batch, first) in sectors.chunks_mut(SECTORS_AT_ONCE * SECTOR).zip(firsts) {
            let masks = &mut masks[..batch.len() / 16];
            self.make_masks(masks, first);
            apply(batch, masks);
            cipher(Block::slice_as_chunks_mut(batch).0);
            apply(batch, masks);
        }
    }

    fn make_masks(&self, masks: &mut [u128], first_sector: u64) {
        let number = |index| (u128::from(first_sector) + index as u128).to_le_bytes().into();
        let mut starts: [Block; SECTORS_AT_ONCE] = std::array::from_fn(number);
        self.tweak.encrypt_blocks(&mut starts);
        for (of_sector, start) in masks.chunks_mut(BLOCKS_IN_SECTOR).zip(starts) {
            let mut next = u128::from_le_bytes(start.into());
            for mask in of_sector {
                *mask = next;
                // Times x in GF(2^128), without a branch on the secret.
                next = (next << 1) ^ ((next >> 127) * 0x87);
            }
        }
    }
}

fn apply(bytes: &mut [u8], masks: &[u128]) {
    for (block, mask) in bytes.as_chunks_mut::<16>().0.iter_mut().zip(masks) {
        *block = (u128::from_le_bytes(*block) ^ mask).to_le_bytes();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn standard_cipher() -> Xts {
        let key = "2718281828459045235360287471352662497757247093699959574966967627\
            3141592653589793238462643383279502884197169399375105820974944592";
        Xts::new(&hex::decode(key).unwrap().try_into().unwrap())
    }

    /// Vectors 10 to 14 of IEEE 1619, annex B: the first block of each, and the last of vector 10.
    #[test]
    fn the_standards_vectors_hold() {
        let plain = Vec::from_iter((0..=255).chain(0..=255));
        for (sector, at, block) in [
            (0xFF, 0, "1c3b3a102f770386e4836c99e370cf9b"),
            (0xFF, 496, "c4f36ffda9fcea70b9c6e693e148c151"),
            (0xFFFF, 0, "77a31251618a15e6b92d1d66dffe7b50"),
            (0xFF_FFFF, 0, "e387aaa58ba483afa7e8eb469778317e"),
            (0xFFFF_FFFF, 0, "bf53d2dade78e822a4d949a9bc6766b0"),
            (0xFF_FFFF_FFFF, 0, "64497e5a831e4a932c09be3e5393376d"),
        ] {
            let mut bytes = plain.clone();
            standard_cipher().encrypt(&mut bytes, sector * 512);
            assert_eq!(hex::encode(&bytes[at..][..16]), block);
            standard_cipher().decrypt(&mut bytes, sector * 512);
            assert_eq!(bytes, plain);
        }
    }

    #[test]
    fn many_sectors_at_once_give_what_each_gives_alone() {
        let (cipher, mut together) = (standard_cipher(), vec![7; 19 * SECTOR]);
        cipher.encrypt(&mut together, 3 * 512);
        for (sector, number) in together.chunks(SECTOR).zip(3..) {
            let mut alone = [7; SECTOR];
            cipher.encrypt(&mut alone, number * 512);
            assert_eq!(sector, alone);
        }
    }
}
