//! What a read-back shows and does not show, in words.

use super::{Expected, Geometry, Verification};
use crate::base::units;

pub(super) fn of(read: &Verification, geometry: Geometry, expected: &Expected) -> String {
    if read.sectors_read == 0 {
        return "No sector was read.".into();
    }
    let wanted = match expected {
        Expected::Fill(fill) => fill.describe(),
        Expected::Random(_) => "zeros or new random-looking contents".into(),
        Expected::AnyRandom => "random-looking contents".into(),
    };
    let extent = extent(read, geometry);
    if read.residue_sectors > 0 {
        return format!("{extent}: {} did not hold {wanted}.", units::count(read.residue_sectors));
    }
    let rest = match read.detectable_bytes {
        _ if read.sectors_read == read.sectors_in_scope => String::new(),
        Some(bytes) => format!(
            " Residue of {} or more would have been found with 99% probability; less may have been missed.",
            units::bytes_at_least(bytes)
        ),
        None => " Nothing is known of the rest.".into(),
    };
    if read.uncompared_sectors > 0 {
        let count = units::count(read.uncompared_sectors);
        return format!(
            "{extent}: {count} looked random, and may or may not be new. Any others held {wanted}.{rest}"
        );
    }
    format!("{extent}: every one held {wanted}.{rest}")
}

fn has_read_all_data(read: &Verification) -> bool {
    read.allocated
        .as_ref()
        .is_some_and(|data| data.bytes_tried - data.unreadable_bytes == data.bytes)
}

/// A hole that was taken from the map was judged, but not read.
fn extent(read: &Verification, geometry: Geometry) -> String {
    let (judged, scope) = (read.sectors_read, read.sectors_in_scope);
    // Rounded down, so that a near miss never shows as 100%.
    let share = (1e4 * judged as f64 / scope as f64).floor() / 100.0;
    let part = format!("{} of {} ({share}%)", units::count(judged), units::sectors(scope));
    let planned = match read.hole_bytes {
        0 if judged == scope => {
            format!("Read all {} ({})", units::sectors(scope), units::bytes(geometry.bytes))
        }
        0 => format!("Read {part}"),
        holes => {
            let really_read = geometry.byte_range(&(0..judged)).end.saturating_sub(holes);
            let (really_read, holes) = (units::bytes(really_read), units::bytes(holes));
            format!(
                "Sampled {part}, reading {really_read} and taking {holes} as holes from the image's map"
            )
        }
    };
    match read.allocated.as_ref().filter(|data| data.bytes > 0 && judged < scope) {
        None => planned,
        Some(data) if has_read_all_data(read) => {
            format!("{planned}, and read all {} of allocated data", units::bytes(data.bytes))
        }
        Some(data) => {
            let got = units::bytes(data.bytes_tried - data.unreadable_bytes);
            format!("{planned}, and read {got} of {} of allocated data", units::bytes(data.bytes))
        }
    }
}
