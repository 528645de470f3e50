//! The stored format of `inspect --diagnostics`.

use std::io;
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::kernel::KernelFacts;
use super::mask::Mask;
use super::redact::redact;
use super::tape::Exchange;
use crate::base::{Obstacle, durable, random_bytes};

const SCHEMA: &str = "nullproof.diagnostics/1";
const MAX_BYTES: u64 = 16 << 20;

/// It holds the drive's names until it is saved.
#[derive(Serialize, Deserialize)]
pub struct Diagnostics {
    schema: String,
    /// The version and the build of the program that wrote it.
    tool: String,
    pub kernel: KernelFacts,
    pub found: Found,
    pub exchanges: Vec<Exchange>,
}

/// What nullproof made of the answers.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Found {
    /// A report's `disk`, without the fields that name files or other disks.
    pub disk: Option<Value>,
    /// The method that `auto` would pick.
    pub method: Option<String>,
    pub warnings: Vec<String>,
    /// Why the disk cannot be described, or not erased.
    pub refusal: Option<String>,
    pub obstacle: Option<Obstacle>,
}

impl Diagnostics {
    pub fn new(tool: &str, kernel: KernelFacts, found: Found, exchanges: Vec<Exchange>) -> Self {
        Self { schema: SCHEMA.into(), tool: tool.into(), kernel, found, exchanges }
    }

    pub fn load(path: &Path) -> io::Result<Self> {
        durable::parse_versioned(&durable::read_limited(path, MAX_BYTES)?, SCHEMA)
    }

    /// Writes it with every unique name masked. It replaces no file but an empty one or its own
    /// kind, since a forgotten argument easily makes a disk the value of `--diagnostics`.
    pub fn save(self, path: &Path) -> io::Result<()> {
        if let Ok(existing) = path.metadata()
            && !(existing.is_file() && (existing.len() == 0 || Self::load(path).is_ok()))
        {
            return Err(io::Error::other("something else has that name"));
        }
        let text = serde_json::to_string_pretty(&self.masked()?)? + "\n";
        durable::replace(path, text.as_bytes(), durable::SHARED)
    }

    fn masked(self) -> io::Result<Self> {
        let Self { schema, tool, kernel, found, mut exchanges } = self;
        let mut mask = Mask::new(random_bytes()?);
        let mut described = serde_json::to_value((kernel, found))?;
        // First each name in its own place, then wherever else it has turned up.
        mask.fields(&mut described);
        exchanges.iter_mut().for_each(|exchange| redact(exchange, &mut mask));
        exchanges.iter_mut().for_each(|exchange| mask.repeats_in(&mut exchange.data));
        mask.repeats_in_texts(&mut described);
        for Exchange { data, .. } in &mut exchanges {
            data.truncate(data.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
        }
        let (kernel, found) = serde_json::from_value(described)?;
        Ok(Self { schema, tool, kernel, found, exchanges })
    }
}
