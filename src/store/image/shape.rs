//! The format, kind and size of an image.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::format::Format;
use crate::base::units::MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub format: Format,
    pub variant: Variant,
    /// As the guest sees it.
    pub size: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Variant {
    /// The format's usual kind, which grows as it is written.
    Growing,
    FixedVhd,
    /// A VHDX or VDI image that has a place for every block.
    Fixed,
    StreamOptimisedVmdk,
    /// A sparse file that a VMDK descriptor names.
    VmdkExtent,
}

impl Shape {
    /// The bytes that only a guest writes to, in an empty image of `length`.
    pub fn room_for_data(self, length: u64) -> Range<u64> {
        match self.variant {
            Variant::FixedVhd => 0..self.size,
            Variant::Fixed if self.format == Format::Vdi => {
                length.saturating_sub(self.size.next_multiple_of(MIB))..length
            }
            Variant::Fixed => length.saturating_sub(self.size)..length,
            _ => 0..0,
        }
    }
}
