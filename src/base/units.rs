//! Sizes and counts for people.

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// A size in binary units: `1.5 GiB`.
pub fn bytes(count: u64) -> String {
    const UNITS: [&str; 6] = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    if count < 1024 {
        return format!("{count} B");
    }
    let power = count.ilog2() / 10;
    format!("{:.1} {}", count as f64 / (1u64 << (10 * power)) as f64, UNITS[power as usize - 1])
}

/// A count with thousands separators: `1,048,576`.
pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// A count with its noun: `1 sector`, `2,048 sectors`.
pub fn sectors(number: u64) -> String {
    format!("{} sector{}", count(number), if number == 1 { "" } else { "s" })
}
