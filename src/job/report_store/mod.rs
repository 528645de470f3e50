//! The one place where a finished report is signed and stored.

mod destination;
mod signing;
mod store;

pub use destination::Destination;
pub use signing::Signing;
pub(super) use store::report_of;
pub use store::{ReportStore, StoredReport, history};
