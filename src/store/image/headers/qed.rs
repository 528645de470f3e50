//! The QED header (QEMU's docs/interop/qed_spec, "Header").

use serde::{Deserialize, Serialize};

use super::fields::{Header, le32, not_a};
use crate::store::Blocks;
use crate::store::image::flaw::Flaw;
use crate::store::image::format::Format;
use crate::store::image::padded::bytes_at;
use crate::store::image::shape::Variant;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    cluster_bytes: u32,
    table_clusters: u32,
}

/// QEMU tells the backing file.
pub fn read(file: &dyn Blocks) -> Result<Header<Kept>, Flaw> {
    let head = bytes_at(file, 0, 12)?;
    if !head.starts_with(b"QED\0") {
        return Err(not_a(Format::Qed));
    }
    let kept = Kept { cluster_bytes: le32(&head, 4), table_clusters: le32(&head, 8) };
    Ok(Header::of(kept, Variant::Growing))
}

impl Kept {
    pub fn options(&self) -> String {
        format!("cluster_size={},table_size={}", self.cluster_bytes, self.table_clusters)
    }
}
