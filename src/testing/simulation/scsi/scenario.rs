//! A drive, a task and a mishap, drawn from a seed.

use fastrand::Rng;

use super::model::{Flaw, Spec, State, Unwritten};
use crate::sanitize::Method;

/// What happens in place of one command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    CommandLost,
    /// The drive runs the command all the same.
    AnswerLost,
    /// The adapter reports success, and has done nothing.
    SilentlyDropped,
    /// The drive answers no more until the run has ended.
    Unplugged,
    /// Another drive takes its place.
    Swapped,
    /// The user stops the run.
    Cancelled,
    /// An erase that is running, or starts later, never ends.
    Stalls,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub spec: Spec,
    /// The drive has a second logical unit, which the user does not name.
    pub has_twin: bool,
    /// `None` for a read-back alone.
    pub method: Option<Method>,
    /// `--restore-dco` for a read-back; not `--keep-dco` for an erase.
    pub opens_all: bool,
    /// With the number of the command that it strikes.
    pub mishap: Option<(Mishap, u32)>,
}

impl Scenario {
    pub fn draw(seed: u64) -> Self {
        use {Method::*, Mishap::*};
        let rng = &mut Rng::with_seed(seed);
        let methods =
            [Auto, Auto, Overwrite, SanitizeOverwrite, SanitizeBlock, SanitizeCrypto, ScsiFormat];
        let method = rng.choice(methods).filter(|_| rng.u8(..8) > 0);
        let mishaps = [CommandLost, AnswerLost, SilentlyDropped, Unplugged, Swapped, Cancelled];
        // Waiting out a stall takes a day's worth of polls.
        let mishap = rarely(rng, 3, mishaps).or(rarely(rng, 300, [Stalls]));
        Self {
            spec: draw_spec(rng),
            has_twin: rng.u8(..6) == 0,
            method,
            opens_all: rng.u8(..4) > 0,
            mishap: mishap.map(|mishap| (mishap, rng.u32(..220))),
        }
    }

    pub fn is_volume(&self) -> bool {
        self.spec.vendor == "DGC"
    }
}

/// One of `choices`, once in `times`.
fn rarely<T, const N: usize>(rng: &mut Rng, times: u32, choices: [T; N]) -> Option<T> {
    rng.choice(choices).filter(|_| rng.u32(..times) == 0)
}

fn draw_spec(rng: &mut Rng) -> Spec {
    use {Flaw::*, State::*, Unwritten::*};
    let sectors = rng.usize(32..260);
    let flaws =
        [ErasesNothing, ErasesHalf, FailsHalfway, KeepsCapacity, ResizingCorrupts, RestrictedOnly];
    let flaw = rarely(rng, 3, flaws);
    let (failed, erasing) = (
        SanitizeFailed { may_exit: rng.bool() },
        Erasing { action: rng.u8(..2), may_exit: true, polls: 0 },
    );
    let states = [Stopped, Locked, Reserved, FormatCorrupt, FormatCorrupt, failed, failed, erasing];
    let (hidden, dead) = (rng.usize(1..sectors / 2), rng.usize(..sectors));
    Spec {
        vendor: rarely(rng, 10, ["DGC"]).unwrap_or("TESTING"),
        sector_size: rarely(rng, 2, [520, 528, 4096, 4160]).unwrap_or(512),
        hidden: rarely(rng, 3, [hidden]).unwrap_or(0),
        // A drive that denies its capacity in every way cannot be caught.
        tells_full_capacity: rng.bool() || flaw == Some(KeepsCapacity),
        spins: rng.bool(),
        actions: (1..=3).filter(|_| rng.u8(..4) > 0).collect(),
        protection: rarely(rng, 4, [1, 2, 3]).unwrap_or(0),
        unwritten: rarely(rng, 3, [WriteRequired, MediumError, GuardError]).unwrap_or(Data),
        format_fill: rarely(rng, 3, [0x6C, 0xFF]).unwrap_or(0),
        dead: Vec::from_iter(rarely(rng, 10, [dead])),
        descriptor_sense: rng.bool(),
        flaw,
        state: rarely(rng, 4, states).unwrap_or(Ready),
        ..Spec::new("NAMED", sectors)
    }
}
