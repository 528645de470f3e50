//! How many jobs of a batch run at once. A job that runs out of descriptors or connections half
//! way leaves its disk neither as it was nor proven, so the others wait, or none begins.

use std::collections::{BTreeMap, VecDeque};

use super::{Handle, Item};
use crate::base::{Error, Obstacle, Result, descriptors};

/// What a job has open at most, beside its disk: state files, sysfs, and the pipes of a child.
const DESCRIPTORS_PER_JOB: usize = 12;
/// For signals, the sleep inhibitor and whatever else is no job's.
const SPARE_DESCRIPTORS: usize = 8;
/// Each job in a server takes one of its 256 connections, and it has other clients too.
const SERVED_AT_ONCE: usize = 100;
const MOST_SERVED_TOGETHER: usize = 250;

/// How many jobs the free descriptors allow, if each disk holds this many and may open them anew.
pub fn jobs_that_fit(held_by_each: usize) -> usize {
    descriptors::free().saturating_sub(SPARE_DESCRIPTORS) / (DESCRIPTORS_PER_JOB + held_by_each)
}

/// `what` completes "too low for …".
pub fn too_few_descriptors(what: &str) -> Error {
    Error::refused(
        format!("the limit of {} open files is too low for {what}", descriptors::limit()),
        "take fewer disks at once, or raise the limit (`ulimit -Hn`, or systemd's LimitNOFILE)",
    )
    .because(Obstacle::NoRoom)
}

/// The disks that wait for their turn, in groups that begin together.
pub struct Queue {
    groups: VecDeque<Vec<Item>>,
    at_once: usize,
}

impl Queue {
    /// Refuses `items` if those that must begin together cannot.
    pub(super) fn check(items: &[Item], at_once: usize) -> Result<()> {
        let mut sizes = BTreeMap::<_, usize>::new();
        for family in items.iter().filter_map(Item::begins_with) {
            *sizes.entry(family).or_default() += 1;
        }
        match sizes.into_values().max().unwrap_or(0) {
            most if most > at_once => Err(too_few_descriptors(&format!("{most} disks at once"))),
            most if most > MOST_SERVED_TOGETHER && are_served(items) => Err(Error::refused(
                format!("a server takes too few connections to erase {most} drives together"),
                format!("erase at most {MOST_SERVED_TOGETHER} of one model in one command"),
            )),
            _ => Ok(()),
        }
    }

    pub(super) fn new(items: Vec<Item>, at_once: usize) -> Self {
        let at_once = if are_served(&items) { at_once.min(SERVED_AT_ONCE) } else { at_once };
        let (mut groups, mut index_of) = (VecDeque::<Vec<Item>>::new(), BTreeMap::new());
        for item in items {
            let new = groups.len();
            let family = item.begins_with().map(str::to_owned);
            match family.map_or(new, |family| *index_of.entry(family).or_insert(new)) {
                index if index < new => groups[index].push(item),
                _ => groups.push_back(vec![item]),
            }
        }
        Self { groups, at_once }
    }

    /// The next disks, if they can begin beside this many `running` jobs.
    pub fn next(&mut self, running: usize) -> Option<Vec<Item>> {
        self.groups.pop_front_if(|group| running == 0 || running + group.len() <= self.at_once)
    }

    /// Takes out every disk that still waits.
    pub fn abandon(&mut self) -> impl Iterator<Item = Item> {
        self.groups.drain(..).flatten()
    }
}

fn are_served(items: &[Item]) -> bool {
    items.iter().any(|item| matches!(item.handle, Handle::Served(..)))
}
