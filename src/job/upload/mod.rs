//! Sends signed files to a server. Each waits in the state folder until it has arrived.

mod outbox;
mod server;

pub use outbox::{Parcel, send_waiting};
pub use server::{Address, Server};
