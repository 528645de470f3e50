//! A detached LUKS1 header ("LUKS1 On-Disk Format Specification" 1.2.3). QEMU reads no LUKS2.

use std::io;
use std::num::NonZero;

use ring::pbkdf2::{self, PBKDF2_HMAC_SHA256};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::key::Secret;
use super::xts::{KEY_BYTES, Xts};
use crate::base::random_bytes;

pub const SLOTS: usize = 8;
const STRIPES: usize = 4000;
const FIRST_SLOT_AT: usize = 4096;
const SLOT_BYTES: usize = (STRIPES * KEY_BYTES).next_multiple_of(4096);
const ENABLED: u32 = 0x00AC_71F3;
const DISABLED: u32 = 0x0000_DEAD;
/// What OWASP asks for PBKDF2 with SHA-256.
const PASSPHRASE_ROUNDS: NonZero<u32> = NonZero::new(600_000).unwrap();
/// The key is random, so its digest needs no more than the format's least.
const DIGEST_ROUNDS: NonZero<u32> = NonZero::new(1000).unwrap();

/// Any of the `passphrases` opens it. Those past the last slot are left out.
pub fn header(secret: &Secret, passphrases: &[Zeroizing<Vec<u8>>]) -> io::Result<Vec<u8>> {
    let text = |text: &str, length| Vec::from_iter(text.bytes().chain([0; 40]).take(length));
    let (salt, mut digest) = (random_bytes::<32>()?, [0; 20]);
    pbkdf2::derive(PBKDF2_HMAC_SHA256, DIGEST_ROUNDS, &salt, &**secret, &mut digest);
    // Figure 1, "PHDR layout". The payload starts at sector 0.
    let mut head = b"LUKS\xBA\xBE\0\x01".to_vec();
    head.extend(["aes", "xts-plain64", "sha256"].map(|name| text(name, 32)).concat());
    head.extend([0, KEY_BYTES as u32].map(u32::to_be_bytes).as_flattened());
    head.extend([&digest[..], &salt, &DIGEST_ROUNDS.get().to_be_bytes()].concat());
    head.extend(text(&uuid()?, 40));
    let mut header = vec![0; FIRST_SLOT_AT + SLOTS * SLOT_BYTES];
    for slot in 0..SLOTS {
        let at = FIRST_SLOT_AT + slot * SLOT_BYTES;
        let (state, rounds, salt) = match passphrases.get(slot) {
            Some(passphrase) => {
                let salt = random_bytes()?;
                let material = key_material(secret, passphrase, &salt)?;
                header[at..][..material.len()].copy_from_slice(&material);
                (ENABLED, PASSPHRASE_ROUNDS.get(), salt)
            }
            None => (DISABLED, 0, [0; 32]),
        };
        // Figure 2, "key slot layout".
        head.extend([state, rounds].map(u32::to_be_bytes).as_flattened());
        head.extend(salt);
        head.extend([at as u32 / 512, STRIPES as u32].map(u32::to_be_bytes).as_flattened());
    }
    header[..head.len()].copy_from_slice(&head);
    Ok(header)
}

/// Section 2.4, "AF-Splitter", and then the encryption of section 4.2.
fn key_material(secret: &Secret, passphrase: &[u8], salt: &[u8; 32]) -> io::Result<Vec<u8>> {
    let (mut material, mut sum) = (Vec::with_capacity(SLOT_BYTES), [0; KEY_BYTES]);
    for _ in 1..STRIPES {
        let stripe = random_bytes::<KEY_BYTES>()?;
        material.extend(stripe);
        sum.iter_mut().zip(stripe).for_each(|(sum, byte)| *sum ^= byte);
        for (half, index) in sum.chunks_mut(32).zip(0_u32..) {
            let diffused = Sha256::new().chain_update(index.to_be_bytes()).chain_update(&*half);
            half.copy_from_slice(&diffused.finalize());
        }
    }
    material.extend(sum.iter().zip(&**secret).map(|(sum, byte)| sum ^ byte));
    let mut slot_key = Zeroizing::new([0; KEY_BYTES]);
    pbkdf2::derive(PBKDF2_HMAC_SHA256, PASSPHRASE_ROUNDS, salt, passphrase, &mut *slot_key);
    Xts::new(&slot_key).encrypt(&mut material, 0);
    Ok(material)
}

/// A random one, of version 4.
fn uuid() -> io::Result<String> {
    let mut bytes = random_bytes::<16>()?;
    (bytes[6], bytes[8]) = (bytes[6] & 0x0F | 0x40, bytes[8] & 0x3F | 0x80);
    Ok([0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex::encode(&bytes[group])).join("-"))
}
