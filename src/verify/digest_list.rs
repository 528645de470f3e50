//! The digests that a user can ask for beside BLAKE3.

use std::collections::{BTreeMap, BTreeSet};

use clap::ValueEnum;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// A digest beside BLAKE3.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    JsonSchema,
    ValueEnum,
    derive_more::Display,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Digest {
    /// As `md5sum` gives it.
    #[display("MD5")]
    Md5,
    /// As `sha1sum` gives it.
    #[display("SHA-1")]
    #[value(alias = "sha-1")]
    Sha1,
    /// As `sha256sum` gives it.
    #[display("SHA-256")]
    #[value(alias = "sha-256")]
    Sha256,
}

/// Finished digests, in hexadecimal.
pub type Sums = BTreeMap<Digest, String>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Written")]
pub struct DigestList(pub BTreeSet<Digest>);

/// A list in JSON. One digest or none is written as releases without lists wrote it.
#[derive(Serialize)]
#[cfg_attr(test, derive(JsonSchema), schemars(inline))]
#[serde(untagged)]
pub(super) enum Written {
    One(Digest),
    None,
    Several(Vec<Digest>),
}

impl FromIterator<Digest> for DigestList {
    fn from_iter<T: IntoIterator<Item = Digest>>(digests: T) -> Self {
        Self(digests.into_iter().collect())
    }
}

impl From<DigestList> for Written {
    fn from(list: DigestList) -> Self {
        match Vec::from_iter(list.0)[..] {
            [] => Self::None,
            [one] => Self::One(one),
            ref several => Self::Several(several.to_vec()),
        }
    }
}

impl TryFrom<Value> for DigestList {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let names = match value {
            Value::Null => Vec::new(),
            Value::String(names) => names.split(',').map(Value::from).collect(),
            Value::Array(names) => names,
            other => vec![other],
        };
        let named = |name: &Value| {
            let digest = name.as_str().and_then(|name| Digest::from_str(name, true).ok());
            digest.ok_or_else(|| format!("{name} is no digest; there are md5, sha1 and sha256"))
        };
        names.iter().map(named).collect()
    }
}
