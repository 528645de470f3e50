//! The limits of files, block devices and remote exports.

use derive_more::Display;
use strum::IntoStaticStr;

#[derive(Clone, Debug, PartialEq, Display, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum StorageLimit {
    #[display("Writes by other programs during the read-back could not be seen, because {_0}.")]
    WritesUnseen(&'static str),
    Unworded(String),
}
