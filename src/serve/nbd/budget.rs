//! The buffer memory that connections share.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::limits::{MAX_BORROWED_BYTES, SHARED_BUFFER_BYTES};

/// Nobody ever waits for it, so clients that sit on it cannot stall the others.
#[derive(Clone)]
pub struct Budget(Arc<Semaphore>);

/// One connection's access to the budget.
pub struct Account {
    shared: Budget,
    credit: Arc<Semaphore>,
}

/// The right to hold some bytes, until it is dropped.
pub struct Loan {
    _permits: [OwnedSemaphorePermit; 2],
}

impl Budget {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(SHARED_BUFFER_BYTES)))
    }

    pub fn account(&self) -> Account {
        Account { shared: self.clone(), credit: Arc::new(Semaphore::new(MAX_BORROWED_BYTES)) }
    }
}

impl Account {
    pub fn borrow(&self, bytes: usize) -> Option<Loan> {
        let take = |from: &Arc<Semaphore>| {
            from.clone().try_acquire_many_owned(bytes.try_into().ok()?).ok()
        };
        Some(Loan { _permits: [take(&self.credit)?, take(&self.shared.0)?] })
    }
}
