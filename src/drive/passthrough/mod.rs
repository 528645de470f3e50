//! A real drive, reached through SG_IO and ATA PASS-THROUGH.

use std::sync::Arc;

use super::Drive;
use crate::base::Result;
use crate::store::{Access, Store};

/// The ATA drive behind `store`, or `None` if there is none.
pub fn open(_store: &Arc<dyn Store>, _access: Access) -> Result<Option<Arc<dyn Drive>>> {
    Ok(None)
}
