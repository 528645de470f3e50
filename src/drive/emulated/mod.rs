//! The ATA state machine over a store.

use std::sync::Arc;

use super::Drive;
use crate::base::Result;
use crate::store::{Access, Store};

/// Powers on the drive that `store` is the medium of.
pub fn open(_store: Arc<dyn Store>, _access: Access) -> Result<Arc<dyn Drive>> {
    todo!()
}
