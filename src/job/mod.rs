//! What is the same for every disk: preflight, confirmation, journal, witnesses, read-back and
//! verdict.

pub mod account;
pub mod batch;
pub mod check;
pub mod checkpoint;
mod conditions;
mod context;
mod draft;
mod dump;
mod erase;
mod events;
mod handle;
mod inhibitor;
pub mod journal;
pub mod manifest;
mod methods;
mod preflight;
mod read_back;
mod read_session;
mod recover;
mod report_store;
mod request;
mod resume;
mod runner;
mod siblings;
mod state;
mod stored_hashes;
pub mod upload;
mod verify;
mod witnesses;

pub use conditions::{Conditions, fill_of_last_erase, left_open};
use context::stopped_early;
pub use context::{Job, new_id};
pub use events::{Event, Observer, SoFar, Step};
pub use handle::{JobHandle, JobKind, JobProgress, JobResult, STOPPING_TIME, Supervisor};
pub use journal::{check_beneath, is_quarantined};
pub use methods::Choice;
pub use preflight::{EraseOptions, Proposal, choices, propose};
pub use recover::{forget_checkpoint, recover, release};
pub use report_store::{
    Destination, Refusal, ReportStore, Signing, StoredReport, history, unfinished,
};
pub use request::{JobRequest, check_rate, read_password, read_psid};
pub use runner::{JobOrder, MAX_ENDED_JOBS, Runner, Work};
pub use state::{StateDir, disk_key};
pub use verify::VerifyOptions;
