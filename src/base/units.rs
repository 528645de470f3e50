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

/// A capacity as a drive's label gives it, in powers of ten and rounded down: `500 GB`, `1.92 TB`.
/// `None` below 1 GB.
pub fn label(count: u64) -> Option<String> {
    const GB: u64 = 1_000_000_000;
    Some(match count / GB {
        0 => return None,
        1..100 => format!("{} GB", (count / (GB / 10)) as f64 / 10.0),
        whole @ 100..1000 => format!("{whole} GB"),
        whole => format!("{} TB", (whole / 10) as f64 / 100.0),
    })
}

/// A capacity in both ways: `465.8 GiB (500 GB)`.
pub fn capacity(count: u64) -> String {
    bytes(count) + &label(count).map(|label| format!(" ({label})")).unwrap_or_default()
}

/// A size as people type it. As in dd, `4k` and `4KiB` are 4,096, and `4kB` is 4,000.
pub fn parse_bytes<T: TryFrom<u64>>(typed: &str) -> Result<T, String> {
    let mut size = typed.trim().to_lowercase();
    if size.ends_with(['k', 'm', 'g', 't', 'p']) {
        size.push_str("ib");
    }
    let parsed = size.parse::<bytesize::ByteSize>();
    let bytes = parsed.map_err(|_| "write a size such as 512, 4k, 200M or 1.5G")?.as_u64();
    // The crate gives the largest number for any size beyond it.
    T::try_from(bytes).ok().filter(|_| bytes < u64::MAX).ok_or_else(|| "that is too large".into())
}

/// A length of time, as exact as an estimate deserves: `45 s`, `12 min`, `3 h 05 min`.
pub fn duration(seconds: u64) -> String {
    match seconds.div_ceil(60) {
        _ if seconds < 100 => format!("{seconds} s"),
        minutes @ ..60 => format!("{minutes} min"),
        minutes @ ..6000 => format!("{} h {:02} min", minutes / 60, minutes % 60),
        minutes => format!("{} days", count(minutes.div_ceil(24 * 60))),
    }
}

/// A count with thousands separators: `1,048,576`.
pub fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// A count with its noun: `1 sector`, `2,048 sectors`.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

pub fn sectors(number: u64) -> String {
    counted(number, "sector")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_dd_reads_them() {
        let typed = ["512", "4k", "4K", " 4 KiB ", "4kB", "1M", "1.5g"];
        let sizes = typed.map(|size| parse_bytes::<u64>(size).unwrap());
        assert_eq!(sizes, [512, 4096, 4096, 4096, 4000, MIB, 1536 * MIB]);
        for bad in ["", "k", "-1", "1,5M", "fast", "99999999999P"] {
            assert!(parse_bytes::<u64>(bad).is_err(), "{bad}");
        }
        assert!(parse_bytes::<u32>("4G").is_err());
    }

    #[test]
    fn capacities_are_those_on_the_labels_of_drives() {
        for (bytes, printed) in [
            (73_407_865_856, "73.4 GB"),
            (80_026_361_856, "80 GB"),
            (256_060_514_304, "256 GB"),
            (500_107_862_016, "500 GB"),
            (1_000_204_886_016, "1 TB"),
            (1_920_383_410_176, "1.92 TB"),
            (15_362_991_415_296, "15.36 TB"),
            (18_000_207_937_536, "18 TB"),
        ] {
            assert_eq!(label(bytes).unwrap(), printed);
        }
        assert_eq!([capacity(500_107_862_016), capacity(MIB)], ["465.8 GiB (500 GB)", "1.0 MiB"]);
    }

    #[test]
    fn a_duration_is_rounded_up() {
        let shown = [99, 101, 3599, 11_100, 900_000].map(duration);
        assert_eq!(shown, ["99 s", "2 min", "1 h 00 min", "3 h 05 min", "11 days"]);
    }
}
