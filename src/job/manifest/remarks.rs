//! Problems for one message, which names the first few and counts the rest.

use std::fmt;

use crate::base::{Error, Result, units};

const MAX_NAMED: usize = 10;
const MAX_CHARACTERS: usize = 1000;

#[derive(Default)]
pub struct Remarks {
    named: Vec<String>,
    pub count: usize,
}

impl Remarks {
    pub fn push(&mut self, remark: String) {
        self.count += 1;
        if self.named.len() < MAX_NAMED {
            self.named.push(shortened(&remark, MAX_CHARACTERS));
        }
    }

    /// Refuses the manifest if there is any.
    pub fn refuse(&self) -> Result<()> {
        match self.count {
            0 => Ok(()),
            _ => Err(Error::usage(self.to_string(), "correct it and save it again")),
        }
    }
}

impl FromIterator<String> for Remarks {
    fn from_iter<T: IntoIterator<Item = String>>(all: T) -> Self {
        let mut remarks = Self::default();
        all.into_iter().for_each(|remark| remarks.push(remark));
        remarks
    }
}

impl fmt::Display for Remarks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.named.join("; "))?;
        match self.count - self.named.len() {
            0 => Ok(()),
            more => write!(f, "; and {} more", units::count(more as u64)),
        }
    }
}

pub fn shortened(text: &str, characters: usize) -> String {
    text.char_indices().nth(characters).map_or(text.into(), |(at, _)| format!("{}...", &text[..at]))
}
