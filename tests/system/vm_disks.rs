//! Disks as a VM host has them: every common image format, thin storage and LUKS.

mod device_mapper;
mod formats;
mod luks;
mod power_cut;
mod untrusted;
