//! Runs the real jobs on random NVMe drives. Above all, no byte may change on a namespace that
//! was not named.

mod invariants;
mod model;
mod reverting;
mod scenario;
mod world;

use super::opal;
