//! Disks as a VM host has them: every common image format, thin storage and LUKS.

mod changing;
mod children;
mod formats;
mod kept;
pub mod luks;
mod parts;
mod power_cut;
mod untrusted;
