//! Disks as examiners hold them. None is ever written.

pub mod split;
