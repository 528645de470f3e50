//! The real jobs against random SAS drives on an unreliable cable, judged by the drives' true
//! contents. `NULLPROOF_SEEDS=FIRST..END` chooses other seeds.

mod cable;
mod invariants;
#[path = "../../../../tests/system/guest/sas/model/mod.rs"]
mod model;
mod scenario;
mod traps;

use super::opal;
