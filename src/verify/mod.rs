//! The sample plan and the read-back.

mod digest;
mod fill;
mod fingerprints;
mod options;
mod pipeline;
mod plan;
mod record;
mod scan;
mod sectors;
mod tally;

pub use digest::digests_of_fill;
pub use fill::Fill;
pub use fingerprints::Fingerprints;
pub use options::{Coverage, Mode, ReadBack, Seed};
pub use plan::{Geometry, Plan};
pub use record::{Gap, Run, Sample, Verification};
pub use scan::{Ending, Expected, scan};
pub use sectors::read_sector;
pub use tally::Tally;
