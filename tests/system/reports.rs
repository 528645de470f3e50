//! Reports once they are made: signatures, certificates and the history.

pub mod attestation;
mod checker;
mod keys;
mod library;
mod paperwork;
mod render;
mod selftest;
pub mod uploads;
