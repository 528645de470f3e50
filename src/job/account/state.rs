//! The one state that a drive's events leave it in.

use std::collections::HashSet;

use super::event::{Event, Namespace, Outcome};
use super::twins::Life;
use crate::report::account::{Drive, State};

/// The latest erase decides. A later read-back that finds data undoes it, and a refusal does not.
fn decide(events: &[Event]) -> Option<&Event> {
    let mut decider: Option<&Event> = None;
    // The decider if no statement is believed.
    let mut observed: Option<&Event> = None;
    for event in events {
        let standing = observed.map(|it| &it.outcome);
        let is_weak = |it: &Outcome| matches!(it, Outcome::ReadBack | Outcome::Unproven);
        let decides = match &event.outcome {
            Outcome::Erased { .. } | Outcome::Failed | Outcome::Unfinished => true,
            // What the erase itself left, such as a crypto erase's noise, is no data.
            Outcome::FoundData(found) => {
                !matches!(standing, Some(Outcome::Erased { left, .. }) if left.is_same_as(found))
            }
            Outcome::Refused => standing.is_none_or(|it| is_weak(it) || *it == Outcome::Refused),
            Outcome::Unproven => standing.is_none_or(is_weak),
            Outcome::ReadBack => standing.is_none_or(|it| *it == Outcome::ReadBack),
            Outcome::Destroyed => false,
        };
        if decides {
            observed = Some(event);
        }
        // A drive that a bench has read since was not destroyed.
        let was_read = match event.outcome {
            // One that answered has marks, unlike a name that nothing answered to.
            Outcome::Refused => event.marks.is_some(),
            Outcome::Unproven => false,
            _ => true,
        };
        decider = match decider {
            _ if event.outcome == Outcome::Destroyed => Some(event),
            Some(stated) if stated.outcome == Outcome::Destroyed && !was_read => decider,
            _ => observed,
        };
    }
    decider
}

pub fn may_hold_data(life: &Life) -> bool {
    use Outcome::{Failed, FoundData, Unfinished};
    decide(&life.events).is_some_and(|it| matches!(it.outcome, Failed | FoundData(_) | Unfinished))
}

pub fn erased_namespaces(lives: &[Life]) -> HashSet<&Namespace> {
    let deciders = lives.iter().filter_map(|life| decide(&life.events));
    deciders.filter(|it| it.closes()).filter_map(|it| it.namespace.as_ref()).collect()
}

pub fn drive(life: &Life, erased: &HashSet<&Namespace>) -> Drive {
    let Some(decider) = decide(&life.events) else { return Drive::default() };
    let mut why = decider.why.clone();
    // The first namespace has the serial on the label, and so stands for the whole drive.
    let is_first = decider.namespace.as_ref().is_some_and(|(label, _)| *label == decider.serial);
    let left_out = decider.other_namespaces.iter().find(|it| is_first && !erased.contains(it));
    let (state, category) = match decider.outcome {
        Outcome::Erased { .. } if let Some((_, number)) = left_out => {
            why = format!("Its first namespace is erased, but namespace {number} is not.");
            (State::Unfinished, None)
        }
        Outcome::Erased { category, .. } => (State::Erased, category),
        Outcome::Destroyed => (State::Destroyed, None),
        Outcome::Failed | Outcome::FoundData(_) => (State::Failed, None),
        Outcome::Unfinished => (State::Unfinished, None),
        Outcome::Refused => (State::Refused, None),
        Outcome::ReadBack | Outcome::Unproven => (State::NotSeen, None),
    };
    let citations = life.events.iter().filter_map(|event| event.citation.clone());
    let (reports, statements) = citations.partition(|it| it.verdict.is_some());
    let filled = |text: &String| Some(text.clone()).filter(|it| !it.is_empty());
    Drive {
        serial: life.latest(|it| it.bytes.and(Some(&it.serial))).unwrap_or(&decider.serial).clone(),
        asset_tag: life.latest(|event| event.asset_tag.clone()),
        customer: life.latest(|event| event.customer.clone()),
        case_number: life.latest(|event| event.case_number.clone()),
        state,
        listed: None,
        category,
        why,
        since: Some(format!("{:.0}", decider.moment)),
        decided_by: decider.citation.as_ref().map(|it| it.blake3.clone()),
        model: life.latest(|event| filled(&event.marks.as_ref()?.model)),
        wwn: life.latest(|event| event.marks.as_ref()?.wwn.clone()),
        bytes: life.latest(|event| event.bytes),
        location: life.latest(|event| filled(&event.location)),
        is_virtual: decider.is_virtual,
        remarks: remarks(life, decider),
        reports,
        statements,
    }
}

/// Whether a pass has closed an earlier erase that may have been of another disk in the same place.
pub fn rests_on_a_place(life: &Life) -> bool {
    let is_open = |it: &Event| matches!(it.outcome, Outcome::Failed | Outcome::Unfinished);
    decide(&life.events).is_some_and(|it| matches!(it.outcome, Outcome::Erased { .. }))
        && life.events.iter().any(|it| is_open(it) && it.may_be_of_any_disk_there())
}

fn remarks(life: &Life, decider: &Event) -> Vec<String> {
    let mut remarks = decider.remarks.clone();
    let mut later = life.events.iter().skip_while(|it| !std::ptr::eq(*it, decider)).skip(1);
    remarks.extend(later.find(|it| it.outcome == Outcome::Unproven).map(|it| it.why.clone()));
    let is_stated = life.events.iter().any(|event| event.outcome == Outcome::Destroyed);
    if is_stated && decider.outcome != Outcome::Destroyed {
        remarks.push("It was stated to be destroyed, but a bench has had it since.".into());
    }
    if decider.is_misdated {
        remarks.push("The bench's clock was wrong, so the time is not known.".into());
    }
    if rests_on_a_place(life) {
        remarks.push("An earlier erase that did not pass may have been of another disk.".into());
    }
    if life.twins > 0 {
        remarks.push(format!("{} drives have this serial.", life.twins + 1));
    }
    remarks
}
