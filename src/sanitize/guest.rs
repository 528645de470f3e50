//! A client's ATA erase of a disk that is no ATA drive. The emulated drive that the client talks to
//! only decides whether the command is taken. The disk itself is then overwritten and judged.

use std::io;

use super::ata::Order;
use super::{EraseEnd, Leaves, Offer};
use crate::base::{Error, Obstacle, Result};
use crate::emulate::ata::Emulated;
use crate::finding::StorageLimit;
use crate::store::{Contents, Progress, Store};
use crate::wire::ata::{Command, Registers};

pub struct GuestOrder<'a> {
    front: &'a Emulated,
    order: Order,
    command: Command,
}

impl<'a> GuestOrder<'a> {
    /// Makes `overwrite` the offer for `order`, unless the front would abort that.
    pub fn new(front: &'a Emulated, order: &Order, overwrite: &mut Offer) -> Result<Self> {
        let command = order.command.unwrap_or(Command::EraseUnit);
        let answer = front.would_answer(command, order.password_block().as_ref());
        if !answer.succeeded() {
            order.tell(answer);
            let cause = format!("the drive refused {} ({answer})", command.name());
            return Err(Error::refused(cause, "check its password, and that it is not frozen"));
        }
        let fill = order.fill();
        if !fill.is_zeros() && overwrite.limits.contains(&StorageLimit::ThinVolume.into()) {
            let refusal =
                Error::refused("a pattern would fill this thin volume's pool", "ask for zeros");
            return Err(refusal.because(Obstacle::NoRoom));
        }
        (overwrite.intercepted, overwrite.leaves) = (true, Leaves::Exactly(fill));
        Ok(Self { front, order: order.clone(), command })
    }

    /// Writes the client's pattern. `None` if it asked for zeros, which the disk's own overwrite
    /// gives.
    pub fn write_pattern(&self, store: &dyn Store, progress: Progress) -> Option<io::Result<()>> {
        let tile = Some(self.order.fill()).filter(|fill| !fill.is_zeros())?.tile();
        let generate = |offset, buffer: &mut [u8]| tile.write(buffer, offset);
        Some(store.overwrite(0..store.size(), Contents::Generated(&generate), progress))
    }

    /// Lets the client see how its erase ended.
    pub fn answer(&self, end: &EraseEnd) {
        let is_done = matches!(end, EraseEnd::Done);
        self.front.note_erase(self.command, is_done);
        self.order.tell(if is_done { Registers::OK } else { Registers::ABORTED });
    }
}
