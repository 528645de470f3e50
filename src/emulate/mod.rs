//! Drive models over a store: for images, for guests and for tests.

pub mod ata;
