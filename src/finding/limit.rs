//! What a run does not show, whatever its verdict.

use derive_more::{Display, From};
use strum::IntoStaticStr;

use super::{DeviceLimit, ImageLimit, StorageLimit};

#[derive(Clone, Debug, PartialEq, Display, From, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Limit {
    #[from]
    #[strum(transparent)]
    Storage(StorageLimit),
    #[from]
    #[strum(transparent)]
    Image(ImageLimit),
    #[from]
    #[strum(transparent)]
    Device(DeviceLimit),
}
