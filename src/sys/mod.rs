//! The ioctls and system calls that have no safe wrapper. All `unsafe` is in this module.
#![allow(unsafe_code)]

pub mod activation;
mod aligned;
pub mod block;
pub mod child;
pub mod device_mapper;
pub mod file;
pub mod heap;
pub mod nvme;
pub mod overlay;
pub mod power;
pub mod resolver;
pub mod sg;

pub use aligned::AlignedBuffer;
