//! Keeps an overwrite of a thin device from filling the pool that other volumes live in.

mod demand;
mod floor;
mod overwrite;
mod pool;

pub use overwrite::DeviceOverwrite;
