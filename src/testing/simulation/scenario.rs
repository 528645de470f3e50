//! One seed's drive, its troubles, and what is asked of it.

use std::ops::Range;

use clap::ValueEnum;
use fastrand::Rng;

use crate::emulate::ata::{Fault, Profile, Settings};
use crate::sanitize::Method;
use crate::verify::{Mode, ReadBack, Seed};

/// What the medium holds at the start.
#[derive(Clone, Copy, Debug, Default)]
pub enum Contents {
    Blank,
    #[default]
    Text,
    Encrypted,
    /// Zeros, but for one byte.
    OneByte(u64),
}

/// The password that the drive has at the start.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Lock {
    #[default]
    None,
    /// As an interrupted erase leaves it.
    Temporary,
    User {
        maximum: bool,
    },
}

/// The password that the user gives.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Given {
    #[default]
    Nothing,
    User,
    Master,
    WrongUser,
    WrongMaster,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Task {
    #[default]
    Erase,
    /// A client's own erasing command.
    Intercept,
    Verify,
}

/// Something that happens once, at the given count of commands, flushes and steps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    Crash,
    Reset,
    Cancel,
    /// The command runs, but its answer is lost.
    Silence,
    /// The command is lost on its way.
    Dropped,
}

/// Chances, each in 1,000, that a transfer goes wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Flakiness {
    pub dropped_writes: u32,
    pub misdirected_writes: u32,
    pub short_reads: u32,
    pub failed_reads: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Scenario {
    pub seed: u64,
    pub bytes: u64,
    pub contents: Contents,
    pub settings: Settings,
    pub lock: Lock,
    /// The drive was powered on after its password was set.
    pub locked: bool,
    pub given: Given,
    pub flakiness: Flakiness,
    pub mishap: Option<(Mishap, u64)>,
    pub task: Task,
    pub method: Method,
    /// A DCO may be removed.
    pub open_all: bool,
    pub read_back: ReadBack,
}

impl Scenario {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let any = Self::draw_any(seed, rng);
        // Many troubles at once hide each other, so some drives get only one that is hard to see.
        let calm = Self {
            lock: Lock::None,
            given: Given::Nothing,
            flakiness: Flakiness::default(),
            mishap: None,
            ..any.clone()
        };
        let spared = rng.u64(..any.bytes / u64::from(any.settings.sector_size.unwrap_or(512)));
        let with = |faults| Settings {
            faults,
            sector_size: any.settings.sector_size,
            ..Settings::default()
        };
        let short_reads = Flakiness { short_reads: 500, ..Flakiness::default() };
        match rng.u8(..40) {
            0 | 1 => Self {
                contents: Contents::Encrypted,
                settings: with(vec![Fault::RandomFill, Fault::Skip(spared..spared + 1)]),
                method: Method::SecurityEnhanced,
                flakiness: if rng.bool() { short_reads } else { calm.flakiness },
                ..calm
            },
            2 => Self {
                contents: Contents::OneByte(rng.u64(..any.bytes)),
                settings: with(Vec::new()),
                task: Task::Verify,
                flakiness: short_reads,
                ..calm
            },
            _ => any,
        }
    }

    fn draw_any(seed: u64, rng: &mut Rng) -> Self {
        let sector_size = if one_in(rng, 6) { 4096 } else { 512 };
        // Only a disk of several MiB has sectors that a sample leaves out.
        let large = one_in(rng, 40);
        let sectors =
            if large { rng.u64(3 << 20..5 << 20) / sector_size } else { rng.u64(24..160) };
        let bytes =
            sectors * sector_size - if one_in(rng, 8) { rng.u64(1..sector_size) } else { 0 };
        let lock = pick(
            rng,
            &[
                (6, Lock::None),
                (1, Lock::Temporary),
                (1, Lock::User { maximum: false }),
                (1, Lock::User { maximum: true }),
            ],
        );
        let given = match lock {
            Lock::User { .. } => pick(
                rng,
                &[
                    (3, Given::User),
                    (3, Given::Master),
                    (1, Given::Nothing),
                    (1, Given::WrongUser),
                    (1, Given::WrongMaster),
                ],
            ),
            _ => Given::Nothing,
        };
        let one_byte = Contents::OneByte(rng.u64(..bytes));
        let mishap = pick(
            rng,
            &[
                (3, Mishap::Crash),
                (2, Mishap::Reset),
                (1, Mishap::Cancel),
                (1, Mishap::Silence),
                (1, Mishap::Dropped),
            ],
        );
        let mode = if large || one_in(rng, 4) { Mode::Sampled } else { Mode::Full };
        Self {
            seed,
            bytes,
            contents: pick(
                rng,
                &[
                    (2, Contents::Blank),
                    (2, Contents::Text),
                    (2, Contents::Encrypted),
                    (2, one_byte),
                ],
            ),
            settings: draw_settings(rng, sector_size, sectors),
            lock,
            locked: rng.bool(),
            given,
            flakiness: if one_in(rng, 4) { draw_flakiness(rng) } else { Flakiness::default() },
            mishap: one_in(rng, 3).then(|| (mishap, rng.u64(..45))),
            task: pick(rng, &[(6, Task::Erase), (1, Task::Intercept), (2, Task::Verify)]),
            method: rng.choice(&Method::value_variants()[..8]).copied().unwrap(),
            open_all: !one_in(rng, 5),
            read_back: ReadBack {
                mode,
                seed: Some(Seed(std::array::from_fn(|_| rng.u8(..)))),
                fail_fast: one_in(rng, 8),
                ..ReadBack::default()
            },
        }
    }

    /// The drive, its link and the host all behave. A harmless fill is no dishonesty.
    pub fn is_honest(&self) -> bool {
        let harmless = |fault: &Fault| match fault {
            Fault::Fill(_) => self.task == Task::Erase,
            Fault::RandomFill => self.task == Task::Erase && self.method.may_leave_random(),
            _ => false,
        };
        self.settings.faults.iter().all(harmless)
            && self.flakiness == Flakiness::default()
            && self.mishap.is_none()
    }
}

fn draw_settings(rng: &mut Rng, sector_size: u64, sectors: u64) -> Settings {
    let mut settings = Settings {
        sector_size: Some(sector_size as u32),
        frozen: one_in(rng, 20),
        ..Settings::default()
    };
    if sector_size == 512 && one_in(rng, 3) {
        settings.profile = rng.choice(Profile::value_variants()).copied().unwrap();
    }
    let hidden = |rng: &mut Rng| if one_in(rng, 3) { rng.u64(1..sectors / 4) } else { 0 };
    (settings.hpa, settings.dco) = (hidden(rng), hidden(rng));
    if settings.profile == Profile::default() && one_in(rng, 8) {
        settings.amac = std::mem::take(&mut settings.hpa);
    }
    while rng.u8(..5) < 2 {
        let span = |rng: &mut Rng| -> Range<u64> {
            let start = rng.u64(..sectors);
            start..sectors.min(start + pick(rng, &[(3, 1), (1, 9), (1, sectors / 3)]))
        };
        let pattern =
            [&[0xFF][..], &[0x33, 0xCC, 0x55, 0xAA], &[1, 2, 3], &[0xA5]][rng.usize(..4)].to_vec();
        let faults = [
            (1, Fault::NoopErase),
            (1, Fault::SkipHpa),
            (4, Fault::Skip(span(rng))),
            (1, Fault::Unreadable(span(rng))),
            (2, Fault::Fill(pattern)),
            (3, Fault::RandomFill),
            (1, Fault::ResetMidErase),
            (1, Fault::NoNativeMax),
        ];
        let fault = pick(rng, &faults);
        let fills = |fault: &Fault| matches!(fault, Fault::Fill(_) | Fault::RandomFill);
        if !(fills(&fault) && settings.faults.iter().any(fills)) {
            settings.faults.push(fault);
        }
    }
    settings
}

fn draw_flakiness(rng: &mut Rng) -> Flakiness {
    let mut chance = || pick(rng, &[(3, 0), (1, 20), (1, 300), (1, 1000)]);
    Flakiness {
        dropped_writes: chance(),
        misdirected_writes: chance(),
        short_reads: chance(),
        failed_reads: chance(),
    }
}

fn one_in(rng: &mut Rng, odds: u32) -> bool {
    rng.u32(..odds) == 0
}

fn pick<T: Clone>(rng: &mut Rng, weighted: &[(usize, T)]) -> T {
    let choices: Vec<_> =
        weighted.iter().flat_map(|(weight, choice)| std::iter::repeat_n(choice, *weight)).collect();
    choices[rng.usize(..choices.len())].clone()
}
