//! Every guarantee, on every kind of disk and by every way in.
//!
//! `guarantees`, `kinds` and `ways` are the three tables, and a cell is one row of each. Every disk
//! lies on a `medium` that the test serves itself, so a run is judged by what the medium got.

mod guarantees;
mod kinds;
mod medium;
mod storage;
mod trial;
mod ways;

use std::thread;
use std::time::Instant;

use parking_lot::Mutex;

use guarantees::{GUARANTEES, Guarantee};
use kinds::{KINDS, Kind};
use trial::{GuestSite, Site};
use ways::{WAYS, Way};

use crate::guest::machine::has_newer_qemu;
use crate::support::runs_slow_step;

#[derive(Clone, Copy)]
pub struct Cell {
    guarantee: &'static Guarantee,
    kind: &'static Kind,
    way: &'static Way,
    /// Whether it runs only one of its trials.
    is_brief: bool,
}

impl Cell {
    fn new(guarantee: &'static Guarantee, kind: &'static Kind, way: &'static Way) -> Self {
        Self { guarantee, kind, way, is_brief: false }
    }

    fn all() -> impl Iterator<Item = Self> {
        GUARANTEES.iter().flat_map(|guarantee| {
            KINDS
                .iter()
                .flat_map(move |kind| WAYS.iter().map(move |way| Self::new(guarantee, kind, way)))
        })
    }

    fn names(&self) -> [&'static str; 3] {
        [self.guarantee.name, self.kind.name, self.way.name]
    }

    /// The only way for a cell not to run.
    fn why_not(&self) -> Option<&'static str> {
        if self.way.actions(self.kind).is_empty() {
            let never_erased = "evidence is never erased, and this way does nothing else";
            return self.kind.is_evidence.then_some(never_erased).or(self.kind.why_no_auto);
        }
        if self.kind.is_emmc && self.way.orders_sanitize {
            return Some(
                "a client's command is no consent to erase the boot areas, so it never passes",
            );
        }
        (self.guarantee.why_not)(self.kind, self.way)
    }

    /// The trials to run, of those that a guarantee has. Brief cells take turns, by their kind.
    fn choose<T>(&self, mut trials: Vec<T>) -> Vec<T> {
        assert!(!trials.is_empty(), "the cell has no trial, and `why_not` gives no reason");
        if !self.is_brief {
            return trials;
        }
        let turn = KINDS.iter().rev().position(|kind| kind.name == self.kind.name).unwrap();
        vec![trials.swap_remove(turn % trials.len())]
    }

    /// `pattern` is `GUARANTEE/KIND/WAY`, where `*` or a missing part stands for any.
    fn matches(&self, pattern: &str) -> bool {
        pattern.split('/').zip(self.names()).all(|(wanted, name)| wanted == "*" || wanted == name)
    }
}

/// Few cells, in which each guarantee still meets every kind and every way. Each guarantee pairs
/// them differently. A guest is slow, so its cells take the first way and are brief.
fn usual_cells() -> Vec<Cell> {
    let mut cells = Vec::new();
    for (shift, guarantee) in GUARANTEES.iter().enumerate() {
        let mut chosen = Vec::new();
        for (index, kind) in KINDS.iter().enumerate() {
            let first = if kind.is_in_guest() { 0 } else { index + shift };
            let ways = WAYS.iter().cycle().skip(first).take(WAYS.len());
            chosen.extend(ways.map(|way| Cell::new(guarantee, kind, way)).find(applies));
        }
        for way in WAYS {
            if !chosen.iter().any(|cell| cell.way.name == way.name) {
                chosen
                    .extend(KINDS.iter().map(|kind| Cell::new(guarantee, kind, way)).find(applies));
            }
        }
        cells.extend(chosen.into_iter().map(|it| Cell { is_brief: it.kind.is_in_guest(), ..it }));
    }
    cells
}

fn applies(cell: &Cell) -> bool {
    cell.why_not().is_none()
}

/// The cells to run in a guest, or on this machine.
fn wanted_cells(in_guest: bool) -> Vec<Cell> {
    let mut cells = match std::env::var("NULLPROOF_CELLS") {
        Ok(patterns) => Vec::from_iter(patterns.split(',').flat_map(matching)),
        Err(_) if runs_slow_step("the full product of kinds, ways and trials") => {
            Cell::all().collect()
        }
        Err(_) => usual_cells(),
    };
    cells.retain(|cell| cell.kind.is_in_guest() == in_guest);
    cells
}

/// A guarantee's name alone means its usual cells.
fn matching(pattern: &str) -> Vec<Cell> {
    let mut cells = if pattern.contains('/') { Cell::all().collect() } else { usual_cells() };
    cells.retain(|cell| cell.matches(pattern));
    assert!(!cells.is_empty(), "NULLPROOF_CELLS: no cell matches {pattern}");
    cells
}

/// Whether the cell holds, or does not apply.
fn run_cell(cell: &Cell, site: &Site) -> bool {
    let (name, started) = (cell.names().join("/"), Instant::now());
    if let Some(why) = cell.why_not() {
        eprintln!("cell {name}: does not apply: {why}");
        return true;
    }
    // A panic ends only this thread, and its message bears the cell's name.
    let holds = thread::scope(|scope| {
        let test = || (cell.guarantee.test)(cell, site);
        thread::Builder::new().name(name.clone()).spawn_scoped(scope, test).unwrap().join().is_ok()
    });
    eprintln!("cell {name}: {} ({:.1?})", if holds { "holds" } else { "FAILS" }, started.elapsed());
    holds
}

/// Runs them all, so that one failure hides no other.
fn run(cells: &[Cell], site: &Site, at_once: usize) {
    let (waiting, failed) = (Mutex::new(cells.iter()), Mutex::new(Vec::new()));
    let next = || waiting.lock().next();
    thread::scope(|scope| {
        for _ in 0..at_once {
            scope.spawn(|| {
                for cell in std::iter::from_fn(next).filter(|cell| !run_cell(cell, site)) {
                    failed.lock().push(cell.names().join("/"));
                }
            });
        }
    });
    let failed = failed.into_inner();
    assert!(failed.is_empty(), "these cells fail: NULLPROOF_CELLS={}", failed.join(","));
}

#[test]
fn the_guarantees_hold_on_this_machine() {
    needs!("root", "nbdfuse", "qemu-nbd", "mke2fs", "curl", "tmux", "prlimit", "unshare");
    needs!("python3");
    // A trial mostly waits for the kernel to attach and detach.
    run(&wanted_cells(false), &Site::Host, 4);
}

#[test]
fn the_guarantees_hold_in_a_guest() {
    let mut cells = wanted_cells(true);
    let is_named = std::env::var_os("NULLPROOF_CELLS").is_some();
    let is_slow = |kind: &Kind| kind.is_emmc || kind.alias.is_some();
    if !is_named && !runs_slow_step("a disk with two paths, and an eMMC,") {
        cells.retain(|cell| !is_slow(cell.kind));
    }
    let has_emmc = cells.iter().any(|cell| cell.kind.is_emmc);
    if !cells.is_empty() && trial::SYSTEM.can_boot() && (!has_emmc || has_newer_qemu()) {
        let kinds = KINDS.iter().filter(|kind| cells.iter().any(|it| it.kind.name == kind.name));
        GuestSite::with(kinds, |site| run(&cells, site, 1));
    }
}

#[test]
fn each_guarantee_meets_every_kind_and_every_way_in_the_usual_cells() {
    let cells = usual_cells();
    let others = KINDS.iter().map(|kind| kind.name).chain(WAYS.iter().map(|way| way.name));
    let mut unmet = Vec::new();
    for other in others {
        for Guarantee { name, .. } in GUARANTEES {
            let meets = |cell: &Cell| cell.guarantee.name == *name && cell.names().contains(&other);
            unmet.extend((!cells.iter().any(meets)).then(|| format!("{name}/{other}")));
        }
    }
    // These need a disk that can hold a request.
    assert_eq!(unmet, ["writer/emmc", "stop/emmc", "kill/emmc", "unchecked/emmc"]);
}

#[test]
fn a_cell_either_has_something_to_run_or_says_why_not() {
    for cell in Cell::all() {
        match cell.why_not() {
            Some(why) => assert!(!why.is_empty(), "{:?}", cell.names()),
            None => assert!(!cell.way.actions(cell.kind).is_empty(), "{:?}", cell.names()),
        }
    }
}
