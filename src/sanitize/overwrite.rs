//! An overwrite by the host that has several passes, or that goes on from an earlier one.

use std::io;

use super::passes::{Pass, Passes};
use super::{Eraser, Watcher};
use crate::base::{IoFault, units};
use crate::store::{Contents, Position, Store};

#[derive(Default)]
pub struct PassWriter {
    /// `None` is one pass of zeros.
    pub passes: Option<Passes>,
    pub from: Position,
    /// A witness and its offset. It is put back between passes, so that a resumed run can know
    /// the disk by it in any pass.
    pub witness: Option<(u64, Vec<u8>)>,
    pub(super) witnesses_put_back: u64,
    /// The passes that this run has written to their end, and flushed.
    finished: Vec<Pass>,
}

impl PassWriter {
    pub fn new(passes: Option<Passes>) -> Self {
        Self { passes, ..Self::default() }
    }

    fn list(&self) -> Vec<Pass> {
        self.passes.as_ref().map_or_else(|| vec![Pass::zeros()], |it| it.list().to_vec())
    }

    /// The first byte that some pass has yet to write.
    pub fn first_byte_left(&self) -> u64 {
        if self.from.pass + 1 == self.list().len() { self.from.offset } else { 0 }
    }

    /// For the plan.
    pub fn describe(&self) -> String {
        let what = match &self.passes {
            Some(passes) => format!("writing the passes {passes} from the host"),
            None => "writing zeros from the host".into(),
        };
        match self.from == Position::default() {
            true => format!("Destroy all data by {what}"),
            false => format!("Go on {what}, after {}", self.describe_start()),
        }
    }

    /// How much earlier runs have written: `1.5 TiB`, or `1.5 TiB of pass 2`.
    pub fn describe_start(&self) -> String {
        let pass = self.passes.as_ref().map(|_| format!(" of pass {}", self.from.pass + 1));
        units::bytes(self.from.offset) + &pass.unwrap_or_default()
    }

    /// The named passes that are whole, also those of the runs that this one goes on from.
    pub(super) fn record(&self) -> Vec<String> {
        let Some(passes) = &self.passes else { return Vec::new() };
        let earlier = passes.list().iter().take(self.from.pass);
        earlier.chain(&self.finished).map(Pass::to_string).collect()
    }

    /// A sick disk still gets every pass, so that as much as possible is destroyed.
    pub(super) fn run(
        &mut self,
        eraser: &mut dyn Eraser,
        store: &dyn Store,
        bytes: u64,
        watcher: &dyn Watcher,
    ) -> io::Result<()> {
        let (list, log, mut sickness) = (self.list(), store.overwrite_log(), Ok(()));
        let earlier = bytes * self.from.pass as u64 + self.from.offset;
        for (index, pass) in list.iter().enumerate().skip(self.from.pass) {
            let offset = if index == self.from.pass { self.from.offset } else { 0 };
            let (before, later) = (earlier + log.read().bytes, (list.len() - index - 1) as u64);
            let progress = |done, total| {
                let each = if offset == 0 { total } else { bytes };
                watcher.progress(before + done, before + total + later * each)
            };
            log.reach(Position { pass: index, offset });
            let write = |with: Contents| eraser.write_pass(store, offset..bytes, with, &progress);
            match with_contents(pass, write) {
                Ok(()) => self.finished.push(pass.clone()),
                Err(error) if IoFault::of(&error).is_sickness() => {
                    log.hold_position();
                    sickness = sickness.and(Err(error));
                }
                Err(error) => return Err(error),
            }
            if let Some((at, witness)) = self.witness.as_ref().filter(|_| later > 0) {
                // Without it, only the chance to resume may be lost.
                self.witnesses_put_back += u64::from(store.write_at(witness, *at).is_ok());
            }
        }
        sickness
    }
}

fn with_contents<T>(pass: &Pass, write: impl FnOnce(Contents) -> T) -> T {
    match pass {
        Pass::Fill(fill) if fill.is_zeros() => write(Contents::Zeros),
        Pass::Fill(fill) => {
            let tile = fill.tile();
            write(Contents::OverData(&|offset, buffer| tile.write(buffer, offset)))
        }
        // No secret rests on these bytes, and a cipher would be slower than a fast drive.
        Pass::Random => write(Contents::OverData(&|_, buffer| fastrand::Rng::new().fill(buffer))),
    }
}
