//! How far an overwrite has come, and whether a later run may go on from there.

use std::io;

use serde::{Deserialize, Serialize};

use super::StateDir;
use super::checkpoint::identity_of;
use crate::base::{self, Error, Result, durable};
use crate::drive::Disk;
use crate::finding::Limit;
use crate::report::Certificate;
use crate::sanitize::{Erasure, OpenDisk, PassWriter, Passes};
use crate::store::device::recognition;
use crate::store::{Identity, Likeness, Position};
use crate::verify::{Gap, read_sector};

const SCHEMA: &str = "nullproof.overwrite/1";
const FOLDER: &str = "overwrites";
const MAX_BYTES: u64 = 4 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub struct OverwriteCheckpoint {
    schema: String,
    /// The id of the run that saved it.
    run: String,
    identity: Option<Identity>,
    /// The witness that the overwrite reaches last. It shows a disk whose name does not.
    witness: Option<WitnessDigest>,
    /// The size of the scope.
    pub bytes: u64,
    passes: Option<Passes>,
    /// The run spared the hidden areas, as `--keep-dco` asks.
    #[serde(default)]
    keeps_hidden: bool,
    /// All before this has been flushed.
    pub position: Position,
    pub stopped: String,
    pub gaps: Vec<Gap>,
    pub certificate: Certificate,
}

#[derive(Clone, Serialize, Deserialize)]
struct WitnessDigest {
    lba: u64,
    #[serde(with = "hex")]
    blake3: [u8; 32],
}

impl OverwriteCheckpoint {
    /// The state of `erasure` just before it writes its scope of `bytes`.
    pub fn new(run: &str, open: &OpenDisk, erasure: &Erasure, bytes: u64) -> Self {
        let writer = erasure.pass_writer();
        Self {
            schema: SCHEMA.into(),
            run: run.into(),
            identity: identity_of(open.origin(), erasure.found()),
            witness: None,
            bytes,
            passes: writer.and_then(|it| it.passes.clone()),
            keeps_hidden: erasure.offer().keeps_hidden,
            position: writer.map(|it| it.from).unwrap_or_default(),
            stopped: base::now(),
            gaps: Vec::new(),
            certificate: Certificate::default(),
        }
    }

    pub fn set_witness(&mut self, lba: u64, contents: &[u8]) {
        self.witness = Some(WitnessDigest { lba, blake3: blake3::hash(contents).into() });
    }

    /// The checkpoint that `erasure` could go on from. After a restart a name may mean another
    /// disk, so a lack of one is a refusal, and never a fresh start.
    pub fn find(
        state: &StateDir,
        open: &OpenDisk,
        erasure: &Erasure,
        is_quarantined: bool,
    ) -> Result<Self> {
        let disk = erasure.found();
        let refuse = |why: &str| {
            Error::refused(
                format!("no overwrite of {} can be resumed: {why}", disk.location),
                "check the disk and --state-dir, or leave out --resume to erase it from the start",
            )
        };
        let stored: Option<Self> = durable::load(&state.file_for(FOLDER, disk), SCHEMA, MAX_BYTES)
            .map_err(|error| refuse(&format!("its checkpoint cannot be read: {error}")))?;
        // A pass under another name, or a release, has settled the matter since.
        let earlier = stored
            .filter(|_| is_quarantined)
            .ok_or_else(|| refuse("the state folder knows of none that was interrupted"))?;
        let asked = erasure.pass_writer().and_then(|it| it.passes.as_ref());
        let begun = earlier.passes.as_ref().map_or("00".into(), Passes::to_string);
        if !earlier.is_well_formed(disk) {
            Err(refuse("its checkpoint is damaged"))
        } else if earlier.keeps_hidden && !erasure.offer().keeps_hidden {
            Err(Error::refused(
                format!("the overwrite of {} was begun with --keep-dco", disk.location),
                "give --keep-dco again, or leave out --resume to erase the hidden areas too",
            ))
        } else if !earlier.has_size_of(erasure) {
            Err(refuse("its size has changed since the checkpoint"))
        } else if !earlier.is_of(open, disk) {
            Err(refuse("nothing shows that this is the disk that the interrupted one was on"))
        } else if asked.is_some_and(|asked| asked.to_string() != begun) {
            Err(Error::refused(
                format!("the overwrite of {} was begun with the passes {begun}", disk.location),
                "leave out --passes to go on with those, or --resume to start over",
            ))
        } else {
            Ok(earlier)
        }
    }

    fn is_well_formed(&self, disk: &Disk) -> bool {
        let (Position { pass, offset }, size) = (self.position, u64::from(disk.sector_size));
        pass < self.passes.as_ref().map_or(1, |it| it.list().len())
            && offset < self.bytes
            && offset.is_multiple_of(size)
    }

    /// The scope has the hidden areas too, which a locked drive does not tell.
    fn has_size_of(&self, erasure: &Erasure) -> bool {
        let disk = erasure.found();
        self.bytes.div_ceil(disk.sector_size.into()) >= disk.visible_sectors
            && (self.bytes <= erasure.offer().bytes || disk.security.locked)
    }

    fn is_of(&self, open: &OpenDisk, disk: &Disk) -> bool {
        let witness = self.witness.as_ref().filter(|it| it.lba < disk.visible_sectors);
        let sector =
            witness.and_then(|it| read_sector(open.medium.sectors(), disk.sector_size, it.lba));
        let holds =
            sector.as_ref().zip(witness).is_some_and(|(now, it)| blake3::hash(now) == it.blake3);
        // A drive's name is also that of its counterfeit twin, and of its next cartridge.
        let is_name_enough = || {
            let is_removable = open.origin().sysfs().and_then(|it| it.flag("removable"));
            let has_other_data = sector.iter().flatten().any(|&byte| byte != 0);
            let is_drive = disk.protocol.is_some() && !disk.emulated;
            recognition::marks(open.origin()).is_some()
                && !(is_drive && (has_other_data || is_removable == Some(true)))
        };
        let both = identity_of(open.origin(), disk).zip(self.identity.as_ref());
        match both.map_or(Likeness::Maybe, |(now, then)| now.likeness(then)) {
            Likeness::Other => false,
            Likeness::Same => holds || is_name_enough(),
            Likeness::Maybe => holds,
        }
    }

    /// What is left to write.
    pub fn rest(&self) -> PassWriter {
        let mut writer = PassWriter::new(self.passes.clone());
        writer.from = self.position;
        writer
    }

    pub fn limit(&self) -> Limit {
        let (run, stopped) = (self.run.clone(), self.stopped.clone());
        Limit::OverwriteResumed { run, flushed: self.rest().describe_start(), stopped }
    }

    /// For the plan of an erase that would start over.
    pub fn hint(&self) -> String {
        format!(
            "An interrupted overwrite of this disk had written {}. This erase starts over; --resume \
             would go on from there.",
            self.rest().describe_start()
        )
    }

    /// A failure only costs the chance to resume.
    pub fn save(&self, state: &StateDir, disk: &Disk) {
        let save = |_| durable::save(&state.file_for(FOLDER, disk), self);
        if let Err(error) = state.folder(FOLDER).and_then(save) {
            tracing::warn!("cannot save how far the overwrite has come: {error}");
        }
    }

    pub fn remove(state: &StateDir, disk: &Disk) -> io::Result<()> {
        durable::remove(&state.file_for(FOLDER, disk))
    }
}
