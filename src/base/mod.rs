//! What every layer needs: the error type, durable files, text and units.

pub mod clock;
pub mod descriptors;
pub mod durable;
pub mod error;
mod io_fault;
pub mod parallel;
pub mod text;
pub mod units;

use rustix::rand::{GetRandomFlags, getrandom};

pub use error::{Error, ErrorKind, Obstacle, Result};
pub use io_fault::IoFault;

/// Fresh bytes from the kernel's generator.
pub fn random_bytes<const N: usize>() -> std::io::Result<[u8; N]> {
    let (mut bytes, mut filled) = ([0; N], 0);
    // Not the getrandom crate: in a static program it needs /dev/urandom.
    while filled < N {
        let ask = || getrandom(&mut bytes[filled..], GetRandomFlags::empty());
        filled += rustix::io::retry_on_intr(ask)?;
    }
    Ok(bytes)
}

/// The present time in UTC, to the second, as RFC 3339 text.
pub fn now() -> String {
    format!("{:.0}", jiff::Timestamp::now())
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}
