//! An overwrite of a whole store that checks the room beneath it first, and as it goes.

use std::io;
use std::ops::Range;
use std::sync::OnceLock;

use super::demand::{Demand, Demands};
use super::floor::Floor;
use crate::base::units::{self, MIB};
use crate::base::{Error, IoFault, Obstacle, Result};
use crate::finding::{Limit, StorageLimit};
use crate::store::blocks::{PIECE_BYTES, is_zeros, pieces};
use crate::store::device::claim::cannot_tell;
use crate::store::device::sysfs::Sysfs;
use crate::store::device::{MediumId, inquiry};
use crate::store::{Contents, Progress, Store};
use crate::sys::AlignedBuffer;

/// Every thin pool's block is a multiple of this.
const SMALLEST_BLOCK: u64 = 64 << 10;
/// Each run ends with a flush.
const LONGEST_RUN: u64 = 256 * MIB;

#[derive(Default)]
pub struct DeviceOverwrite {
    /// What the user should know before confirming.
    pub warnings: Vec<String>,
    pub limits: Vec<Limit>,
    /// On each pool that the erase may draw on.
    demands: Vec<Demand>,
    skips_zeros: bool,
}

impl DeviceOverwrite {
    /// Refuses an overwrite that is sure to fill a pool. Reads nothing from the device.
    pub fn plan(store: &dyn Store) -> Result<Self> {
        let origin = store.origin();
        let demands = inquiry::checked(|| match origin.medium {
            // An image on a device is erased in one piece.
            Some(MediumId::Device(number)) => {
                Demands::of(&Sysfs::of(number), origin.format.is_none())
            }
            _ => Demands::of_files(&store.files()),
        });
        let demands = demands.map_err(|error| {
            cannot_tell(&format!("what lies beneath {}", origin.location), &error)
        })?;
        let mut plan = Self { skips_zeros: demands.skips_zeros, ..Self::default() };
        plan.limits.extend(plan.skips_zeros.then(|| StorageLimit::ThinVolume.into()));
        let mut unmeasured = demands.unmeasured;
        for demand in demands.measured {
            match demand.pool.free_bytes() {
                None => unmeasured.push(demand.name),
                Some(free) if demand.least > 0 && demand.least >= free => {
                    return Err(no_room(&origin.location, &demand, free));
                }
                Some(_) if demand.most == 0 => {}
                Some(free) => {
                    plan.warnings.extend((demand.most >= free).then(|| may_run_out(&demand, free)));
                    plan.demands.push(demand);
                }
            }
        }
        plan.warnings.extend(unmeasured.iter().map(|storage| {
            format!(
                "The target lies on {storage}. The overwrite may allocate up to {} there, and \
                 the room for that cannot be checked from here.",
                units::bytes(store.size())
            )
        }));
        Ok(plan)
    }

    /// Writes zeros over all of `store`.
    pub fn run(&self, store: &dyn Store, progress: Progress<'_>) -> io::Result<()> {
        self.run_over(store, 0..store.size(), Contents::Zeros, progress)
    }

    /// Stops with `NoRoom` just before a pool would be full.
    pub fn run_over(
        &self,
        store: &dyn Store,
        range: Range<u64>,
        contents: Contents<'_>,
        progress: Progress<'_>,
    ) -> io::Result<()> {
        let (floors, exhausted) =
            (Vec::from_iter(self.demands.iter().map(Floor::new)), OnceLock::new());
        let go_on = |done, total| {
            let low = floors.iter().find(|floor| floor.is_reached());
            low.map(|floor| exhausted.set(&floor.demand.name)).is_none() && progress(done, total)
        };
        let ended = match self.skips_zeros && contents.generator().is_none() {
            true => self.overwrite_data(store, range, &go_on),
            false => store.overwrite(range, contents, &go_on),
        };
        ended.map_err(|error| match exhausted.get() {
            Some(name) => IoFault::NoRoom.error(format!(
                "it was stopped before it filled {name}; make room there, and erase again"
            )),
            None => error,
        })
    }

    fn overwrite_data(
        &self,
        store: &dyn Store,
        range: Range<u64>,
        go_on: Progress<'_>,
    ) -> io::Result<()> {
        let (start, size) = (range.start, range.end - range.start);
        let mut bad_sectors = Ok(());
        let mut write = |run: Range<u64>| {
            if run.is_empty() {
                return Ok(());
            }
            match store.overwrite(run.clone(), Contents::Zeros, &|done, _| {
                go_on(run.start - start + done, size)
            }) {
                Err(error) if IoFault::of(&error).is_sickness() => {
                    bad_sectors = Err(error);
                    Ok(())
                }
                other => other,
            }
        };
        // No more may be in flight than a pool can take between two looks at it.
        let free = self.demands.iter().filter_map(|demand| demand.pool.free_bytes());
        let longest = free.map(|free| free / 4).fold(LONGEST_RUN, u64::min);
        let (mut buffer, mut run) = (AlignedBuffer::new(PIECE_BYTES as usize), start..start);
        for piece in pieces(range, PIECE_BYTES) {
            let reached = if run.is_empty() { piece.start } else { run.start };
            IoFault::unless_stopped(go_on(reached - start, size))?;
            let bytes = &mut buffer[..(piece.end - piece.start) as usize];
            // What cannot be read may hold data.
            let is_read = store.read_back(bytes, piece.start).is_ok();
            for block in pieces(piece.clone(), SMALLEST_BLOCK) {
                let within =
                    (block.start - piece.start) as usize..(block.end - piece.start) as usize;
                let holds_data = !is_read || !is_zeros(&bytes[within]);
                run.end = if holds_data { block.end } else { run.end };
                if !holds_data || run.end - run.start >= longest {
                    write(std::mem::replace(&mut run, block.end..block.end))?;
                }
            }
        }
        write(run)?;
        bad_sectors.and_then(|()| store.flush().map_err(IoFault::of_last_flush))
    }
}

fn no_room(target: &str, demand: &Demand, free: u64) -> Error {
    let (needed, free) = (units::bytes_at_least(demand.least), units::bytes(free));
    Error::refused(
        format!(
            "erasing {target} would allocate {needed} in {}, which has {free} free",
            demand.name
        ),
        "make room there first, since a full pool fails the writes of everything else in it; \
         a sparse file or a thin volume needs less if it is erased itself, and not through a device \
         on top of it",
    )
    .because(Obstacle::NoRoom)
}

fn may_run_out(demand: &Demand, free: u64) -> String {
    format!(
        "The erase may allocate up to {} in {}, which has {} free. It stops before that is full.",
        units::bytes_at_least(demand.most),
        demand.name,
        units::bytes(free)
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Blocks, Memory};

    #[test]
    fn no_data_is_skipped_where_the_range_begins_inside_a_block() {
        let start = SMALLEST_BLOCK / 2;
        for data in [start, SMALLEST_BLOCK - 1, SMALLEST_BLOCK, 3 * SMALLEST_BLOCK + 1] {
            let mut bytes = vec![0; MIB as usize];
            bytes[data as usize] = 1;
            let store = Memory::new(bytes.clone());
            let thin = DeviceOverwrite { skips_zeros: true, ..DeviceOverwrite::default() };
            thin.run_over(&*store, start..MIB, Contents::Zeros, &|_, _| true).unwrap();
            store.read_at(&mut bytes, 0).unwrap();
            assert!(is_zeros(&bytes), "{data}");
        }
    }
}
