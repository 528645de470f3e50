//! Reports once they are made: signatures, certificates and the history.

pub mod attestation;
mod library;
mod paperwork;
mod render;
pub mod uploads;
