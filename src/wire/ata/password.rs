//! Passwords and the data block that carries them (7.40 to 7.45).

use std::fmt;

use zeroize::{Zeroize, Zeroizing};

use super::block::{BLOCK, word};
use crate::base::{Error, Result};

const LENGTH: usize = 32;

/// A drive password. It never prints, and is wiped when dropped.
#[derive(Clone, PartialEq, Eq)]
pub struct Password([u8; LENGTH]);

impl Password {
    /// The temporary password of an erase. It is public so that no power cut can strand a drive.
    pub(crate) const TEMPORARY_TEXT: &str = "nullproof";

    pub(crate) fn temporary() -> Self {
        let mut bytes = [0; LENGTH];
        bytes[..Self::TEMPORARY_TEXT.len()].copy_from_slice(Self::TEMPORARY_TEXT.as_bytes());
        Self(bytes)
    }

    /// Reads a password as hdparm reads its argument: `NULL` is 32 zero bytes, `hex:` takes 64
    /// digits, and anything else is padded with zero bytes.
    pub fn parse(text: &str) -> Result<Self> {
        let mut password = Self([0; LENGTH]);
        match text.strip_prefix("hex:") {
            Some(digits) => {
                hex::decode_to_slice(digits, &mut password.0).map(|()| password).map_err(|_| {
                    Error::usage(
                        "a hex: password needs exactly 64 hexadecimal digits",
                        "give all 32 bytes",
                    )
                })
            }
            None if text == "NULL" => Ok(password),
            None => Self::literal(text.as_bytes()),
        }
    }

    /// These very bytes, padded with zero bytes.
    pub(crate) fn literal(bytes: &[u8]) -> Result<Self> {
        let mut password = Self([0; LENGTH]);
        let Some(start) = password.0.get_mut(..bytes.len()) else {
            return Err(Error::usage(
                "the password is longer than the 32 bytes that ATA allows",
                "check the password",
            ));
        };
        start.copy_from_slice(bytes);
        Ok(password)
    }

    pub(crate) fn as_bytes(&self) -> &[u8; LENGTH] {
        &self.0
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(hidden)")
    }
}

impl Drop for Password {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// A password, and which of the drive's two it claims to be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credential {
    pub password: Password,
    pub master: bool,
}

impl Credential {
    pub fn temporary() -> Self {
        Self { password: Password::temporary(), master: false }
    }
}

/// The data of F1h, F2h, F4h and F6h.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PasswordBlock {
    pub credential: Credential,
    /// F4h only.
    pub enhanced: bool,
    /// F1h with the user password only.
    pub maximum: bool,
    /// F1h with the master password only.
    pub master_identifier: u16,
}

impl PasswordBlock {
    pub fn new(credential: &Credential) -> Self {
        Self {
            credential: credential.clone(),
            enhanced: false,
            maximum: false,
            master_identifier: 0,
        }
    }

    pub fn decode(block: &[u8; BLOCK]) -> Self {
        let mut password = Password([0; LENGTH]);
        password.0.copy_from_slice(&block[2..34]);
        Self {
            credential: Credential { password, master: block[0] & 1 != 0 },
            enhanced: block[0] & 2 != 0,
            maximum: block[1] & 1 != 0,
            master_identifier: word(block, 17),
        }
    }

    pub fn encode(&self) -> Zeroizing<[u8; BLOCK]> {
        let mut block = Zeroizing::new([0; BLOCK]);
        block[0] = u8::from(self.credential.master) | u8::from(self.enhanced) << 1;
        block[1] = self.maximum.into();
        block[2..34].copy_from_slice(&self.credential.password.0);
        block[34..36].copy_from_slice(&self.master_identifier.to_le_bytes());
        block
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_are_read_as_hdparm_reads_them() {
        assert_eq!(Password::parse("NULL").unwrap().0, [0; 32]);
        assert_eq!(Password::parse("ab").unwrap().0[..3], *b"ab\0");
        assert_eq!(Password::parse(&format!("hex:{}", "fe".repeat(32))).unwrap().0, [0xFE; 32]);
        assert_eq!(Password::parse(&"x".repeat(32)).unwrap().0, [b'x'; 32]);
        assert!(Password::parse("hex:fe").is_err());
        assert!(Password::parse(&"x".repeat(33)).is_err());
    }

    #[test]
    fn the_block_has_the_standard_layout_and_does_not_print() {
        let credential = Credential { password: Password::parse("secret").unwrap(), master: true };
        let block = PasswordBlock {
            enhanced: true,
            master_identifier: 0x1234,
            ..PasswordBlock::new(&credential)
        };
        let bytes = block.encode();
        assert_eq!(bytes[..9], *b"\x03\x00secret\0");
        assert_eq!(bytes[34..36], [0x34, 0x12]);
        assert_eq!(PasswordBlock::decode(&bytes), block);
        assert!(!format!("{block:?}").contains("115"));
    }
}
