//! The one place where a finished report is signed and stored.

mod destination;
mod signing;
mod statement;
mod store;
mod unreported;

pub use destination::Destination;
pub(super) use signing::FOLDER as REPORTS;
pub use signing::Signing;
pub(super) use statement::STATEMENTS;
pub(super) use store::report_of;
pub use store::{ReportStore, StoredReport, history};
pub use unreported::{Refusal, unfinished};
