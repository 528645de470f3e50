//! The passes of an overwrite, as contracts name them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::verify::Fill;

/// Gutmann's scheme, the longest in use, has 35.
const MAX_PASSES: usize = 64;
/// The standards leave the bytes open: "a character, its complement, then a random one".
const SCHEMES: [(&str, &str); 3] =
    [("dod-3", "00,ff,random"), ("dod-7", "00,ff,random,96,00,ff,random"), ("is5", "00,ff,random")];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pass {
    Fill(Fill),
    Random,
}

/// The last one is always zeros.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(with = "Typed"))]
#[serde(try_from = "Typed", into = "String")]
pub struct Passes(Vec<Pass>);

/// The name of a scheme, or passes: `random`, or a fill in hexadecimal.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(rename = "Passes"))]
#[serde(untagged, expecting = "passes are a text such as \"random,ff,00\", or a list of texts")]
enum Typed {
    WithCommas(String),
    List(Vec<String>),
}

impl Pass {
    pub fn zeros() -> Self {
        Self::Fill(Fill::zeros())
    }
}

impl Passes {
    pub fn list(&self) -> &[Pass] {
        &self.0
    }
}

impl FromStr for Passes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.to_lowercase();
        let spell_out = |word| SCHEMES.iter().find(|it| it.0 == word).map_or(word, |it| it.1);
        let words = text.split(',').map(str::trim).flat_map(|word| spell_out(word).split(','));
        let pass = |word: &str| match word {
            "random" => Ok(Pass::Random),
            _ => word.parse().map(Pass::Fill).map_err(|_| {
                format!(
                    "{word:?} is no pass; list random and fills in hexadecimal, as in \
                     random,ff,00, or name dod-3, dod-7 or is5"
                )
            }),
        };
        let mut passes = words.map(pass).collect::<Result<Vec<_>, _>>()?;
        if passes.last() != Some(&Pass::zeros()) {
            passes.push(Pass::zeros());
        }
        if passes.len() > MAX_PASSES {
            return Err(format!("there are over {MAX_PASSES} passes; one is enough"));
        }
        Ok(Self(passes))
    }
}

impl TryFrom<Typed> for Passes {
    type Error = String;

    fn try_from(typed: Typed) -> Result<Self, String> {
        match typed {
            Typed::WithCommas(text) => text.parse(),
            Typed::List(words) => words.join(",").parse(),
        }
    }
}

impl fmt::Display for Pass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fill(fill) => fill.fmt(f),
            Self::Random => f.write_str("random"),
        }
    }
}

impl fmt::Display for Passes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().map(Pass::to_string)).join(","))
    }
}

impl From<Passes> for String {
    fn from(passes: Passes) -> Self {
        passes.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_list_ends_in_zeros_once() {
        let spelt = |text: &str| text.parse::<Passes>().map(String::from);
        assert_eq!(spelt("Random, 0xFF,0000").unwrap(), "random,ff,00");
        assert_eq!(spelt("00,924924").unwrap(), "00,924924,00");
        assert_eq!(spelt("DoD-3").unwrap(), "00,ff,random,00");
        assert_eq!(spelt("is5,00").unwrap(), "00,ff,random,00");
        assert_eq!(spelt("dod-7").unwrap(), "00,ff,random,96,00,ff,random,00");
        for bad in ["", "3", "ff,,00", "gutmann", &["ff"; MAX_PASSES].join(",")] {
            assert!(spelt(bad).is_err(), "{bad}");
        }
    }
}
