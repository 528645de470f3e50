//! Sorts events into drives. Two drives may have one serial, and one's pass must not close the other.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::event::{Event, Outcome};
use crate::base::text::folded;

/// What happened to one drive.
#[derive(Default)]
pub struct Life {
    /// The oldest first.
    pub events: Vec<Event>,
    /// How many other drives have its serial.
    pub twins: usize,
    /// Those of `events` that first showed each set of marks.
    telling: Vec<usize>,
}

pub fn lives(events: Vec<Event>) -> Vec<Life> {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    for event in events {
        let serial = folded(&event.serial);
        // With no serial, nothing shows that two runs were of one drive.
        let other = match event.outcome {
            _ if !serial.is_empty() => String::new(),
            Outcome::Refused => event.location.clone(),
            _ => event.id.clone(),
        };
        by_name.entry((serial, other)).or_default().push(event);
    }
    by_name.into_values().flat_map(tell_apart).collect()
}

fn tell_apart(mut events: Vec<Event>) -> Vec<Life> {
    // What says little of its drive comes last, when all the drives that it may mean are known.
    events.sort_by_key(|event| {
        let wwn = event.marks.as_ref().is_some_and(|marks| marks.wwn.is_some());
        let known = [wwn, event.tag_key.is_some(), event.marks.is_some(), event.held.is_some()];
        (Reverse(known.into_iter().filter(|&it| it).count()), event.moment)
    });
    let mut lives = Vec::<Life>::new();
    for mut event in events {
        let mut fitting: Vec<_> = lives.iter_mut().filter(|life| life.fits(&event)).collect();
        match &mut fitting[..] {
            [] => lives.push_mut(Life::default()).add(event),
            [life] => life.add(event),
            several => {
                // It counts against each, and for none.
                if event.closes() {
                    event.why =
                        format!("Record {} may be of another drive with this serial.", event.id);
                    event.outcome = Outcome::Unproven;
                }
                several.iter_mut().for_each(|life| life.events.push(event.clone()));
            }
        }
    }
    let twins = lives.len() - 1;
    lives.into_iter().map(|life| Life { events: in_order(life.events), twins, ..life }).collect()
}

impl Life {
    fn fits(&self, event: &Event) -> bool {
        !self.telling.iter().any(|&index| are_marked_apart(&self.events[index], event))
            && !self.events.last().is_some_and(|last| ran_side_by_side(last, event))
    }

    fn add(&mut self, event: Event) {
        let is_alike = |it: &Event| it.marks == event.marks && it.tag_key == event.tag_key;
        if !self.telling.iter().any(|&index| is_alike(&self.events[index])) {
            self.telling.push(self.events.len());
        }
        self.events.push(event);
    }

    /// What the latest event that has it says.
    pub fn latest<'a, T>(&'a self, field: impl Fn(&'a Event) -> Option<T>) -> Option<T> {
        self.events.iter().rev().find_map(field)
    }
}

fn are_marked_apart(one: &Event, other: &Event) -> bool {
    let tags = one.tag_key.as_ref().zip(other.tag_key.as_ref());
    let marks = one.marks.as_ref().zip(other.marks.as_ref());
    tags.is_some_and(|(one, other)| one != other)
        || marks.is_some_and(|(one, other)| one.differ_from(other))
}

/// Only one computer's clock can show that two erases ran at the same time.
fn ran_side_by_side(one: &Event, other: &Event) -> bool {
    let times = one.held.as_ref().zip(other.held.as_ref());
    times.is_some_and(|(one, other)| one.start < other.end && other.start < one.end)
        && one.host == other.host
        && one.location != other.location
}

/// By time. But a clock can be set back, so each history keeps the order of its own entries.
fn in_order(mut events: Vec<Event>) -> Vec<Event> {
    // A failure at an unknown time may be later than any pass.
    let misdated = events.iter().filter(|event| event.is_misdated).max_by_key(|event| event.moment);
    let fails_last = misdated.is_some_and(|it| !it.closes() && it.outcome != Outcome::ReadBack);
    let goes_last = |it: &Event| fails_last && (it.is_misdated || it.outcome == Outcome::Destroyed);
    // Of two at one moment, that which leaves the drive open counts as the later.
    events.sort_by_key(|event| (goes_last(event), event.moment, !event.closes()));
    let mut places = BTreeMap::<_, Vec<_>>::new();
    for (place, event) in events.iter().enumerate() {
        if let Some((bench, number)) = event.chain {
            places.entry(bench).or_default().push((number, place));
        }
    }
    let mut new_places = Vec::from_iter(0..events.len());
    for by_time in places.into_values() {
        let mut by_number = by_time.clone();
        by_number.sort_unstable();
        for ((_, old), (_, new)) in by_number.into_iter().zip(by_time) {
            new_places[old] = new;
        }
    }
    let mut placed: Vec<_> = new_places.into_iter().zip(events).collect();
    placed.sort_by_key(|(place, _)| *place);
    placed.into_iter().map(|(_, event)| event).collect()
}
