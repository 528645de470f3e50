//! Exports of someone else's NBD server.

pub mod certificates;
mod client;
mod connection;
mod ec_key;
mod exchange;
mod export;
mod handshake;
mod pending;
mod stream;
#[cfg(test)]
mod tests;
mod uri;

pub use client::Client;
pub use export::Remote;
pub use uri::{Uri, absolute_target};
