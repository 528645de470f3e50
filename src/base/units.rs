//! Sizes and counts for people.

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// A size in binary units: `1.5 GiB`.
pub fn bytes(count: u64) -> String {
    rounded_bytes(count, f64::round)
}

/// The same, rounded up, for a bound that must stay true.
pub fn bytes_at_least(count: u64) -> String {
    rounded_bytes(count, f64::ceil)
}

fn rounded_bytes(count: u64, round: fn(f64) -> f64) -> String {
    const UNITS: [&str; 6] = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    if count < 1024 {
        return format!("{count} B");
    }
    let power = count.ilog2() / 10;
    let tenths = round(10.0 * count as f64 / (1u64 << (10 * power)) as f64);
    format!("{:.1} {}", tenths / 10.0, UNITS[power as usize - 1])
}

/// A count with thousands separators: `1,048,576`.
pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// A count with its noun: `1 sector`, `2,048 sectors`.
pub fn sectors(number: u64) -> String {
    format!("{} sector{}", count(number), if number == 1 { "" } else { "s" })
}
