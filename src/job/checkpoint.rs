//! The saved state of an unfinished read-back.

use std::io;

use serde::{Deserialize, Serialize};

use super::StateDir;
use crate::base::durable;
use crate::drive::Disk;
use crate::verify::{Fill, Gap, Plan, ReadBack, Tally};

const SCHEMA: &str = "nullproof.checkpoint/1";
const FOLDER: &str = "checkpoints";
const MAX_BYTES: u64 = 4 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub struct Checkpoint {
    schema: String,
    model: String,
    serial: String,
    /// Shows a write since the read-back began, where the host keeps track.
    change_stamp: Option<String>,
    read_back: ReadBack,
    pub started: String,
    pub stopped: String,
    pub gaps: Vec<Gap>,
    pub plan: Plan,
    pub tally: Tally,
}

impl Checkpoint {
    /// The state of a read-back that has read nothing yet.
    pub fn new(
        disk: &Disk,
        change_stamp: Option<String>,
        read_back: &ReadBack,
        plan: Plan,
    ) -> Self {
        Self {
            schema: SCHEMA.into(),
            model: disk.model.clone(),
            serial: disk.serial.clone(),
            change_stamp,
            read_back: read_back.clone(),
            started: crate::base::now(),
            stopped: crate::base::now(),
            gaps: Vec::new(),
            tally: Tally::new(&plan),
            plan,
        }
    }

    pub fn fill(&self) -> Fill {
        self.read_back.expect.clone().unwrap_or_else(Fill::zeros)
    }

    /// The stored read-back that this fresh one can continue instead, or why there is none.
    pub fn find_earlier(&self, state: &StateDir, disk: &Disk) -> Result<Self, String> {
        let stored = durable::load::<Self>(&state.file_for(FOLDER, disk), SCHEMA, MAX_BYTES);
        let mut earlier = stored
            .map_err(|error| format!("its checkpoint cannot be read: {error}"))?
            .ok_or("it has no checkpoint")?;
        if (&earlier.model, &earlier.serial, earlier.plan.geometry)
            != (&self.model, &self.serial, self.plan.geometry)
        {
            return Err("its identity or size has changed since the checkpoint".into());
        }
        if earlier.change_stamp != self.change_stamp {
            return Err("it has been written to since the checkpoint".into());
        }
        if !self.is_content_with(&earlier) {
            return Err("its checkpoint was made with other options".into());
        }
        if !earlier.plan.is_well_formed() || !earlier.tally.fits(&earlier.plan) {
            return Err("its checkpoint is damaged".into());
        }
        let stopped = earlier.stopped.clone();
        earlier.gaps.push(Gap {
            stopped,
            resumed: crate::base::now(),
            sectors_done: earlier.tally.sectors_done(),
        });
        Ok(earlier)
    }

    /// A command with no options takes the earlier run's. Any other must ask for the same.
    fn is_content_with(&self, earlier: &Self) -> bool {
        let asked = &self.read_back;
        *asked == ReadBack { fail_fast: asked.fail_fast, ..ReadBack::default() }
            || self.plan.sample == earlier.plan.sample
                && self.fill() == earlier.fill()
                && asked.seed.is_none_or(|seed| seed == earlier.plan.seed)
    }

    /// Stores the read-back as far as `tally`. A failure only costs the chance to resume.
    pub fn save(&self, state: &StateDir, disk: &Disk, tally: &Tally) {
        let current = Self { tally: tally.clone(), stopped: crate::base::now(), ..self.clone() };
        if let Err(error) = state
            .folder(FOLDER)
            .and_then(|_| durable::save(&state.file_for(FOLDER, disk), &current))
        {
            tracing::warn!("cannot save a checkpoint: {error}");
        }
    }

    pub fn remove(state: &StateDir, disk: &Disk) -> io::Result<()> {
        durable::remove(&state.file_for(FOLDER, disk))
    }
}
