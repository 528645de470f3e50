//! Disks as a VM host has them: every common image format, thin storage and LUKS.

mod changing;
mod children;
mod formats;
pub mod luks;
mod power_cut;
mod untrusted;
