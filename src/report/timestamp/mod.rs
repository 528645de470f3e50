//! RFC 3161 timestamps: a service's signed word that a signed report existed at some time.

mod message;
mod service;
mod trust;

pub use message::Claim;
pub use service::Service;
pub use trust::{Authorities, Distrust, verify_own_signature};
