//! A drive's passwords, which are kept only as salted hashes.

use std::io;

use serde::{Deserialize, Serialize};

use crate::base::random_bytes;
use crate::wire::ata::{Credential, Password};

const FACTORY_IDENTIFIER: u16 = 0xFFFE;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hashed {
    #[serde(with = "hex")]
    salt: [u8; 32],
    #[serde(with = "hex")]
    blake3: [u8; 32],
}

impl Hashed {
    pub fn new(password: &Password) -> io::Result<Self> {
        let salt = random_bytes()?;
        Ok(Self { salt, blake3: blake3::keyed_hash(&salt, password.as_bytes()).into() })
    }

    fn matches(&self, password: &Password) -> bool {
        blake3::keyed_hash(&self.salt, password.as_bytes()) == self.blake3
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Passwords {
    pub user: Option<Hashed>,
    /// `None` is the factory's: 32 zero bytes.
    pub master: Option<Hashed>,
    pub maximum: bool,
    pub master_identifier: u16,
}

impl Default for Passwords {
    fn default() -> Self {
        Self { user: None, master: None, maximum: false, master_identifier: FACTORY_IDENTIFIER }
    }
}

impl Passwords {
    pub fn enabled(&self) -> bool {
        self.user.is_some()
    }

    pub fn match_for_erase(&self, Credential { password, master }: &Credential) -> bool {
        match if *master { &self.master } else { &self.user } {
            Some(hashed) => hashed.matches(password),
            None => *master && *password.as_bytes() == [0; 32],
        }
    }

    pub fn match_for_access(&self, credential: &Credential) -> bool {
        !(credential.master && self.maximum) && self.match_for_erase(credential)
    }
}
