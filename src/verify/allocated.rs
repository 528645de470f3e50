//! What a sample reads beyond its plan. A thin image can hold all its data in a few extents that
//! any even sample would miss, and its map says where they are. On a disk without a map, only the
//! places of labels stand out. None of this is in the transcript, which every release recomputes.

use std::iter;
use std::ops::Range;

use super::{Plan, Run};
use crate::base::units::GIB;
use crate::store::Blocks;

/// All allocated data is read up to this size, and the plan's share of it above.
const READ_ALL_UP_TO: u64 = 64 * GIB;
const EXTENT_BATCH: usize = 1024;

/// A piece of allocated data.
pub enum Part {
    /// The plan reads it anyway.
    Planned(Range<u64>),
    Added(Range<u64>),
}

pub struct AllocatedData<'a> {
    /// `None` for a disk without a map.
    pub image: Option<&'a dyn Blocks>,
    labels: &'a [Run],
    plan: &'a Plan,
    pub sectors: u64,
    /// How much of it is to be read, from 0 to 1.
    share: f64,
}

impl<'a> AllocatedData<'a> {
    /// `None` if the plan reads everything.
    pub fn find(image: Option<&'a dyn Blocks>, plan: &'a Plan) -> Option<Self> {
        let sample = plan.sample.as_ref()?;
        let mut data = Self { image, labels: &sample.labels, plan, sectors: 0, share: 1.0 };
        data.sectors = data.runs().map(|run| run.end - run.start).sum();
        if data.sectors * u64::from(plan.geometry.sector_size) > READ_ALL_UP_TO {
            data.share = 2.0 / sample.slots_per_subsection as f64;
        }
        Some(data)
    }

    /// The sectors that hold data, ascending. What the map will not describe counts as data.
    fn runs(&self) -> impl Iterator<Item = Range<u64>> + Send + '_ {
        let (geometry, mut at) = (self.plan.geometry, 0);
        let batches = iter::from_fn(move || {
            let rest = Some(at..geometry.bytes).filter(|rest| !rest.is_empty())?;
            let extents = self.image?.extents(rest.clone(), EXTENT_BATCH).unwrap_or_default();
            let Some(end) = extents.last().map(|last| last.range.end).filter(|end| *end > at)
            else {
                at = rest.end;
                return Some(vec![rest]);
            };
            at = end;
            Some(extents.into_iter().filter(|it| !it.hole).map(|it| it.range).collect())
        });
        let (size, mut reached) = (u64::from(geometry.sector_size), 0);
        let mapped = batches.flatten().map(move |bytes| {
            let start = reached.max(bytes.start / size);
            reached = bytes.end.div_ceil(size);
            start..reached
        });
        mapped.chain(self.labels.iter().filter(|_| self.image.is_none()).map(Run::range))
    }

    fn has_label(&self, sectors: &Range<u64>) -> bool {
        let next = self.labels.partition_point(|label| label.range().end <= sectors.start);
        self.labels.get(next).is_some_and(|label| label.lba < sectors.end)
    }

    /// The allocated data in pieces, each wholly inside or outside the plan.
    fn parts(&self) -> impl Iterator<Item = Part> + Send + '_ {
        let (mut data, mut planned) = (self.runs(), self.plan.runs().peekable());
        let (mut rest, longest) = (0..0, self.plan.geometry.piece_sectors());
        iter::from_fn(move || {
            while rest.is_empty() {
                rest = data.next()?;
            }
            while planned.next_if(|run| run.end <= rest.start).is_some() {}
            let next = planned.peek().cloned().unwrap_or(u64::MAX..u64::MAX);
            let (start, is_planned) = (rest.start, next.start <= rest.start);
            rest.start =
                rest.end.min(if is_planned { next.end } else { next.start.min(start + longest) });
            Some(if is_planned { Part::Planned } else { Part::Added }(start..rest.start))
        })
    }

    /// The parts that get read. At every point they make up at least the share of the data so
    /// far, and the seed decides how far ahead of that they are.
    pub fn chosen(&self) -> impl Iterator<Item = Part> + Send + '_ {
        let mut stream =
            blake3::Hasher::new_keyed(&self.plan.seed.0).update(b"allocated").finalize_xof();
        let longest = self.plan.geometry.piece_sectors();
        let mut draw_lead = move || {
            let mut bytes = [0; 8];
            stream.fill(&mut bytes);
            (u64::from_le_bytes(bytes) % longest) as f64
        };
        let (mut seen, mut read, mut lead) = (0, 0, draw_lead());
        self.parts().filter(move |part| {
            let (Part::Planned(sectors) | Part::Added(sectors)) = part;
            seen += sectors.end - sectors.start;
            let is_due = (read as f64) < self.share * seen as f64 + lead;
            let is_read = is_due || matches!(part, Part::Planned(_)) || self.has_label(sectors);
            if is_read {
                (read, lead) = (read + sectors.end - sectors.start, draw_lead());
            }
            is_read
        })
    }
}
