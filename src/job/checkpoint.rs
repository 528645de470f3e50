//! The saved state of an unfinished read-back.

use std::io;

use serde::{Deserialize, Serialize};

use super::StateDir;
use crate::base::{self, Error, durable};
use crate::drive::Disk;
use crate::report::Certificate;
use crate::sanitize::OpenDisk;
use crate::store::device::recognition;
use crate::store::{DriveName, Identity, Kind, Likeness, Origin};
use crate::verify::{Expected, Fill, Gap, Plan, ReadBack, Run, Tally};

const SCHEMA: &str = "nullproof.checkpoint/1";
const FOLDER: &str = "checkpoints";
const MAX_BYTES: u64 = 4 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub struct Checkpoint {
    schema: String,
    model: String,
    serial: String,
    /// Tells twins apart. The first release stored none.
    #[serde(default)]
    identity: Option<Identity>,
    /// See [`recognition::marks`]. Earlier releases stored none.
    #[serde(default)]
    marks: Option<Vec<String>>,
    /// Nothing tells its medium from the next one at that address, so no earlier reading counts.
    #[serde(skip)]
    pub is_of_an_address: bool,
    /// Shows a write since the read-back began, where the host keeps track.
    change_stamp: Option<String>,
    pub read_back: ReadBack,
    /// These two are as in [`OpenDisk`].
    #[serde(default)]
    is_evidence: bool,
    #[serde(default)]
    mapfile: Option<String>,
    #[serde(default)]
    pub certificate: Certificate,
    /// What earlier runs found wrong, which a sample must read.
    #[serde(skip)]
    pub suspects: Vec<Run>,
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
            identity: None,
            marks: None,
            is_of_an_address: false,
            suspects: Vec::new(),
            change_stamp,
            read_back: read_back.clone(),
            is_evidence: false,
            mapfile: None,
            certificate: Certificate::default(),
            started: base::now(),
            stopped: base::now(),
            gaps: Vec::new(),
            tally: Tally::with_digests(&plan, &read_back.digest),
            plan,
        }
    }

    /// Ties it to the medium that is `open` now.
    pub fn made_on(self, open: &OpenDisk, disk: &Disk) -> Self {
        let (origin, is_evidence, mapfile) =
            (open.origin(), open.is_evidence, open.mapfile.clone());
        let (identity, marks) = (identity_of(origin, disk), recognition::marks(origin));
        Self { identity, is_of_an_address: marks.is_none(), marks, is_evidence, mapfile, ..self }
    }

    /// Refuses to resume without a flag that kept the earlier run from a change or a false pass.
    /// Those cannot be taken over, since they decide how the disk is opened.
    pub fn check_same_care(state: &StateDir, open: &OpenDisk, disk: &Disk) -> base::Result<()> {
        let flag = match Self::load(state, disk) {
            Ok(Some(earlier)) if earlier.is_evidence && !open.is_evidence => "--evidence",
            Ok(Some(earlier)) if earlier.mapfile.is_some() && open.mapfile.is_none() => "--mapfile",
            _ => return Ok(()),
        };
        Err(Error::refused(
            format!("the read-back of {} was begun with {flag}", disk.location),
            format!("give {flag} again, or leave out --resume to start over without it"),
        ))
    }

    fn load(state: &StateDir, disk: &Disk) -> io::Result<Option<Self>> {
        durable::load(&state.file_for(FOLDER, disk), SCHEMA, MAX_BYTES)
    }

    pub fn expected(&self) -> Expected {
        Expected::as_asked(&self.read_back)
    }

    /// Whether the two read the same share, for the same contents and digests.
    pub fn is_like(&self, other: &Self) -> bool {
        let asked = |it: &Self| {
            let expect = it.read_back.expect.clone().unwrap_or(Fill::zeros().into());
            (
                it.plan.sample.as_ref().map(|sample| sample.slots_per_subsection),
                expect,
                it.read_back.digest.clone(),
            )
        };
        asked(self) == asked(other)
    }

    /// The stored read-back that this fresh one can continue instead, or why there is none.
    pub fn find_earlier(&self, state: &StateDir, disk: &Disk) -> Result<Self, String> {
        let mut earlier = Self::load(state, disk)
            .map_err(|error| format!("its checkpoint cannot be read: {error}"))?
            .ok_or("it has no checkpoint")?;
        if (&earlier.model, &earlier.serial, earlier.plan.geometry)
            != (&self.model, &self.serial, self.plan.geometry)
            || self.may_be_twin_of(&earlier)
        {
            return Err("its identity or size has changed since the checkpoint".into());
        }
        if earlier.change_stamp != self.change_stamp || !self.has_marks_of(&earlier) {
            return Err("it has been written to since the checkpoint".into());
        }
        if !self.is_content_with(&earlier)
            || (self.is_evidence, &self.mapfile) != (earlier.is_evidence, &earlier.mapfile)
        {
            return Err("its checkpoint was made with other options".into());
        }
        let suspects = |it: &Self| it.plan.sample.as_ref().map(|sample| sample.suspects.clone());
        if suspects(&earlier).is_some_and(|then| {
            self.suspects.iter().any(|run| !then.iter().any(|it| it.covers(run)))
        }) {
            return Err("another run has found something wrong since the checkpoint".into());
        }
        if !earlier.plan.is_well_formed() || !earlier.tally.fits(&earlier.plan) {
            return Err("its checkpoint is damaged".into());
        }
        let stopped = earlier.stopped.clone();
        earlier.gaps.push(Gap {
            stopped,
            resumed: base::now(),
            sectors_done: earlier.tally.sectors_done(),
        });
        Ok(earlier)
    }

    /// A clone of a file has the same times, and a sample may miss what sets two disks apart.
    fn may_be_twin_of(&self, earlier: &Self) -> bool {
        let both = self.identity.as_ref().zip(earlier.identity.as_ref());
        both.is_some_and(|(now, then)| now.likeness(then) != Likeness::Same)
    }

    /// A checkpoint without marks goes on only where its stamp does their work, or none is needed.
    fn has_marks_of(&self, earlier: &Self) -> bool {
        match earlier.marks {
            Some(_) => earlier.marks == self.marks,
            None => self.change_stamp.is_some() || self.marks.as_ref().is_none_or(Vec::is_empty),
        }
    }

    /// A command with no options takes the earlier run's. Any other must ask for the same.
    fn is_content_with(&self, earlier: &Self) -> bool {
        let asked = &self.read_back;
        *asked == ReadBack { fail_fast: asked.fail_fast, ..ReadBack::default() }
            || self.is_like(earlier) && asked.seed.is_none_or(|seed| seed == earlier.plan.seed)
    }

    /// Stores the read-back as far as `tally`. A failure only costs the chance to resume.
    pub fn save(&self, state: &StateDir, disk: &Disk, tally: &Tally) {
        let current = Self { tally: tally.clone(), stopped: base::now(), ..self.clone() };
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

/// A drive that names itself is known again behind another bridge.
pub(super) fn identity_of(origin: &Origin, disk: &Disk) -> Option<Identity> {
    let (model, serial, wwn) = (disk.model.clone(), disk.serial.clone(), disk.wwn.clone());
    let drive = (disk.kind == Kind::Ata).then_some(DriveName { model, serial, wwn });
    origin.footprint.own().map(|own| Identity { drive, ..own.identity.clone() })
}
