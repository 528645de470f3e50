//! Tests of the real binary against programs that we did not write.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[macro_use]
mod support;

mod contract;
mod formats;
mod guest;
mod host;
mod imports;
mod released;
mod reports;
mod server;
mod structure;
