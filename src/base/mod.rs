//! What every layer needs: the error type, durable files, text and units.

pub mod clock;
pub mod durable;
pub mod error;
mod io_fault;
pub mod text;
pub mod units;

pub use error::{Error, ErrorKind, Obstacle, Result};
pub use io_fault::IoFault;

/// Fresh bytes from the kernel's generator.
pub fn random_bytes<const N: usize>() -> std::io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(std::io::Error::other)?;
    Ok(bytes)
}

/// The present time in UTC, to the second, as RFC 3339 text.
pub fn now() -> String {
    format!("{:.0}", jiff::Timestamp::now())
}
