//! `export-key`: an encrypted disk's key, for other programs.

use zeroize::Zeroizing;

use super::Export;
use crate::base::{Error, Obstacle, Result};
use crate::serve::errors::quarantined;
use crate::store::encrypted::luks;

pub struct ExportedKey {
    pub header: Vec<u8>,
    /// Why other programs read the unwritten sectors as noise, if they do.
    pub why_unfilled: Option<String>,
}

impl Export {
    /// Wraps the key in a LUKS header that each of the `passphrases` opens.
    pub fn export_key(&self, passphrases: &[Zeroizing<Vec<u8>>]) -> Result<ExportedKey> {
        if !(1..=luks::SLOTS).contains(&passphrases.len())
            || passphrases.iter().any(|it| it.is_empty())
        {
            return Err(Error::usage("a passphrase is missing or empty", "give 1 to 8 of them"));
        }
        // No erase may plan on a key that was never exported, and then destroy one that was.
        let (_channel, open) = (self.idle_channel()?, self.open()?);
        let Some(image) = open.encrypted() else {
            let refusal = Error::refused(
                format!("{} is not encrypted", self.name),
                "only a disk from `nullproof create --encrypt` has a key",
            );
            return Err(refusal.because(Obstacle::Unsupported));
        };
        if self.gate.state().quarantined {
            return Err(quarantined(&self.name));
        }
        let header = image.export_key().and_then(|secret| luks::header(&secret, passphrases));
        let header = header.map_err(|error| {
            let cause = format!("cannot export the key of {}: {error}", self.name);
            Error::refused(cause, "check the key folder, which must be writable")
        })?;
        tracing::info!("exported the key {} of {}", image.key().id, self.name);
        let filled = image.fill(&|| !self.facts.lock().closed);
        Ok(ExportedKey { header, why_unfilled: filled.err().map(|error| error.to_string()) })
    }
}
