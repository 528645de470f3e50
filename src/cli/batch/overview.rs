//! What a person must see of a batch before confirming it, in one table and a few sentences.

use std::collections::BTreeMap;

use crate::base::units;
use crate::cli::terminal::{layout, summary};
use crate::drive::{Protocol, inventory};
use crate::job::Proposal;
use crate::job::batch::{Batch, Item};

/// A row for each disk, then whatever else an erase of it reaches.
pub fn table(batch: &Batch, columns: usize) -> Vec<String> {
    let has_tags = batch.items.iter().any(|item| item.tag().is_some());
    let row = |(item, plan): (&Item, &Proposal)| {
        let (disk, method) = (&plan.disk, plan.method.to_string());
        let mut row = vec![item.name.clone(), disk.serial.clone(), summary::size(disk), method];
        row.extend(has_tags.then(|| item.tag().unwrap_or("-").into()));
        row.push(disk.model.clone());
        row
    };
    let mut heading = vec!["DISK", "SERIAL", "SIZE", "METHOD"];
    heading.extend(has_tags.then_some("TAG").into_iter().chain(["MODEL"]));
    let mut lines = layout::fitted(&heading, &batch.plans().map(row).collect::<Vec<_>>(), columns);
    let notes = grouped(batch, |item, plan| {
        let files = summary::files(&plan.disk).into_iter().map(|fate| format!("{fate}."));
        let revert = "The whole drive is reverted first, with one try of its PSID.";
        let revert = plan.psid_revert.as_ref().map(|_| revert.into());
        let passes = item.request.passes.as_ref().map(|it| format!("The passes are {it}."));
        let resumes = item.request.resume.then(|| "An interrupted overwrite goes on.".into());
        files.chain(revert).chain(hidden_areas(item, plan)).chain(passes).chain(resumes).collect()
    });
    lines.extend(notes.iter().flat_map(|note| layout::hanging("   note: ", note, columns)));
    lines
}

fn hidden_areas(item: &Item, plan: &Proposal) -> Option<String> {
    let hidden = inventory::hidden_bytes(&plan.disk).filter(|&bytes| bytes > 0)?;
    let fate = match (plan.disk.protocol, item.request.keep_dco) {
        (Some(Protocol::Nvme), _) => "That part cannot be read back.",
        (Some(Protocol::Mmc), false) => "Those boot and other areas are erased too.",
        (Some(Protocol::Mmc), true) => "Those boot and other areas stay.",
        (Some(Protocol::Ata), false) => "That is erased too; a DCO or AMAC limit goes for good.",
        (Some(Protocol::Ata), true) => "An HPA is erased too; a DCO or AMAC limit stays.",
        (_, false) => "That is restored for good, and erased too.",
        (_, true) => "That limit stays.",
    };
    Some(format!("It hides {}. {fate}", units::bytes(hidden)))
}

/// Every warning about the batch, each after the disks that it concerns.
pub fn warnings(batch: &Batch) -> Vec<String> {
    let shared = shared_tags(batch);
    grouped(batch, |item, plan| {
        let tag = item.tag().and_then(|tag| shared.get(tag));
        plan.warnings.iter().chain(tag).cloned().collect()
    })
}

/// A warning for each asset tag that several disks have, by that tag.
pub fn shared_tags(batch: &Batch) -> BTreeMap<&str, String> {
    let mut counts = BTreeMap::<_, usize>::new();
    for tag in batch.items.iter().filter_map(Item::tag) {
        *counts.entry(tag).or_default() += 1;
    }
    let warning = |(tag, count)| {
        let warning = format!(
            "The asset tag {tag} is signed onto {count} disks. With --manifest each gets its own."
        );
        (tag, warning)
    };
    counts.into_iter().filter(|&(_, count)| count > 1).map(warning).collect()
}

/// Each sentence once, after the names of all the disks that it is said of.
fn grouped(batch: &Batch, said_of: impl Fn(&Item, &Proposal) -> Vec<String>) -> Vec<String> {
    let mut groups: Vec<(String, Vec<&str>)> = Vec::new();
    let mut index_of = BTreeMap::new();
    for (item, plan) in batch.plans() {
        for sentence in said_of(item, plan) {
            let index = *index_of.entry(sentence).or_insert_with_key(|sentence| {
                groups.push((sentence.clone(), Vec::new()));
                groups.len() - 1
            });
            groups[index].1.push(&item.name);
        }
    }
    let line = |(sentence, names): (String, Vec<_>)| format!("{}: {sentence}", names.join(", "));
    groups.into_iter().map(line).collect()
}
