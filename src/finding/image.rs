//! The limits of container images.

use derive_more::Display;
use strum::IntoStaticStr;

#[derive(Clone, Debug, PartialEq, Display, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum ImageLimit {
    Unworded(String),
}
