//! The LBA range as rectangles. Findings stand taller than the bar, so they show in grey print.

use std::ops::Range;

use super::colour::Colour;
use crate::base::units;
use crate::drive::Protocol;
use crate::report::Report;

/// Any area is drawn at least this wide.
const THINNEST: f32 = 0.005;
const BAR: Range<f32> = 0.24..0.78;

pub(super) struct Map {
    pub patches: Vec<Patch>,
    pub legend: Vec<(Colour, &'static str)>,
    /// The captions of the two ends.
    pub ends: [String; 2],
}

/// In fractions of the map's width and height.
pub(super) struct Patch {
    pub x: Range<f32>,
    pub y: Range<f32>,
    pub colour: Colour,
}

/// In the order of drawing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Area {
    Unread,
    Ciphertext,
    Sampled,
    Read,
    Hidden,
    Hpa,
    Dco,
    Unreadable,
    Residue,
}

impl Area {
    fn look(self) -> (Colour, Range<f32>, &'static str) {
        match self {
            Self::Unread => (Colour(0xe3e6ea), BAR, "Not read"),
            Self::Ciphertext => (Colour(0xb9a6d6), BAR, "Ciphertext, not erased"),
            Self::Hidden => (Colour::INK, 0.85..1.0, "Hidden"),
            Self::Sampled => (Colour(0x4f8fa3), BAR, "Sampled, as expected"),
            Self::Read => (Colour(0x7fb0bf), BAR, "Read, as expected"),
            Self::Hpa => (Colour(0x7a52b3), 0.85..1.0, "Hidden by an HPA"),
            Self::Dco => (Colour::INK, 0.85..1.0, "Hidden by a DCO"),
            Self::Unreadable => (Colour(0xe09112), 0.12..BAR.end, "Unreadable"),
            Self::Residue => (Colour::RED, 0.0..BAR.end, "Residue"),
        }
    }
}

impl Map {
    pub fn of(report: &Report) -> Self {
        let (disk, read) = (&report.disk, &report.verification);
        let native = disk.native_sectors.unwrap_or(disk.visible_sectors);
        let factory = disk.factory_sectors.unwrap_or(native);
        let total = factory.max(native).max(read.sectors_in_scope).max(1);
        let at = |lba: u64| (lba as f64 / total as f64) as f32;
        let mut areas = cells(report, at(read.sectors_in_scope));
        let keys_only = report.is_keys_only();
        let is_ata = disk.protocol.is_none_or(|protocol| protocol == Protocol::Ata);
        for (area, sectors) in [
            (if keys_only { Area::Ciphertext } else { Area::Unread }, read.sectors_in_scope..total),
            (if is_ata { Area::Hpa } else { Area::Hidden }, disk.visible_sectors..native),
            (if is_ata { Area::Dco } else { Area::Hidden }, native..factory),
        ] {
            if !sectors.is_empty() {
                // A small HPA must not vanish under a small DCO area.
                let room = if area == Area::Hpa && native < factory { 2.0 } else { 1.0 };
                let start = at(sectors.start).min(1.0 - room * THINNEST);
                areas.push((area, start..at(sectors.end).max(start + THINNEST)));
            }
        }
        areas.sort_by_key(|(area, _)| *area);
        let mut legend: Vec<_> =
            areas.iter().map(|(area, _)| area.look()).map(|look| (look.0, look.2)).collect();
        legend.dedup();
        let patch = |(area, x): (Area, _)| Patch { x, y: area.look().1, colour: area.look().0 };
        let unknown = if disk.factory_sectors.is_none() { "; the true end is unknown" } else { "" };
        Self {
            patches: areas.into_iter().map(patch).collect(),
            legend,
            ends: ["LBA 0".into(), format!("LBA {}{unknown}", units::count(total - 1))],
        }
    }
}

/// The report's cells, spread over `width`. A sampled cell is a stripe, and equal neighbours join.
fn cells(report: &Report, width: f32) -> Vec<(Area, Range<f32>)> {
    let read = &report.verification;
    let sampled =
        read.sample.is_some() && (read.sectors_read < read.sectors_in_scope || read.hole_bytes > 0);
    let cell = width / read.map.len().max(1) as f32;
    let (mut areas, mut first) = (Vec::new(), 0);
    for run in read.map.as_bytes().chunk_by(|left, right| left == right) {
        let cells = first..first + run.len();
        first = cells.end;
        let area = match run[0] {
            b'X' => Area::Residue,
            b'?' => Area::Unreadable,
            b'.' if !sampled => Area::Read,
            _ => Area::Unread,
        };
        areas.push((area, cells.start as f32 * cell..cells.end as f32 * cell));
        if run[0] == b'.' && sampled {
            let stripe = |index| (index as f32 + 0.3) * cell..(index as f32 + 0.7) * cell;
            areas.extend(cells.map(|index| (Area::Sampled, stripe(index))));
        }
    }
    areas
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::example;

    #[test]
    fn findings_and_hidden_areas_lie_where_the_report_puts_them() {
        let mut report = example::passed();
        let scope = report.verification.sectors_in_scope;
        report.disk.visible_sectors = scope / 2;
        report.disk.factory_sectors = Some(2 * scope);
        report.verification.map.replace_range(100..102, "X?");
        let map = Map::of(&report);
        let span = |area: Area| {
            let patch = map.patches.iter().find(|patch| patch.colour == area.look().0).unwrap();
            [patch.x.start, patch.x.end].map(|x| (x * 400.0).round())
        };
        assert_eq!(span(Area::Residue), [100.0, 101.0]);
        assert_eq!(span(Area::Unreadable), [101.0, 102.0]);
        assert_eq!(span(Area::Hpa), [100.0, 200.0]);
        assert_eq!(span(Area::Dco), [200.0, 400.0]);
        assert_eq!(span(Area::Unread), [200.0, 400.0]);
    }
}
