//! The sample plan and the read-back.

mod allocated;
mod digest;
mod digest_list;
mod fill;
mod findings;
mod fingerprints;
mod holes;
mod judge;
mod options;
mod piece;
mod plan;
mod randomness;
mod record;
mod scan;
mod sectors;
mod serial_digests;
mod shared_hashes;
mod source;
mod statement;
mod tally;

pub use digest::digests_of_fill;
pub use digest_list::{Digest, DigestList};
pub use fill::Fill;
pub use findings::{Finding, FindingKind, WITNESS_MARK};
pub use fingerprints::Fingerprints;
pub use judge::Expected;
pub use options::{Coverage, Expectation, Mode, ReadBack, Seed};
pub use plan::{Geometry, Plan};
pub use record::{Allocated, Gap, Run, Sample, Verification, merge_runs};
pub use scan::{Ending, scan};
pub use sectors::{read_sector, try_read_sector};
pub use serial_digests::{Sums, sums_of_fill};
pub use source::Source;
pub use tally::Tally;
