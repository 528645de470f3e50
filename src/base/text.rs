//! Text that people and drives supply.

use std::io;
use std::path::Path;

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

const MAX_USER_FILE: u64 = 1 << 20;

/// Reads a text file as people save them: UTF-8 or UTF-16, with or without a byte-order mark,
/// with any line ending. Lines end in `\n` in the result.
pub fn read_user_file(path: &Path) -> io::Result<Zeroizing<String>> {
    decode(&Zeroizing::new(super::durable::read_limited(path, MAX_USER_FILE)?))
}

/// The one line of a file that holds a password or a passphrase. Spaces are part of it.
pub fn read_secret(path: &Path) -> io::Result<Zeroizing<String>> {
    let text = read_user_file(path)?;
    let mut lines: Vec<_> = text.lines().filter(|line| !line.is_empty()).collect();
    if lines.len() > 1 {
        lines.retain(|line| !line.trim().is_empty());
    }
    match lines[..] {
        [] => Err(io::Error::other("it is empty")),
        [line] => {
            if line.trim() != line {
                tracing::warn!("the line in {path:?} starts or ends with a space, which counts");
            }
            Ok(Zeroizing::new(line.into()))
        }
        _ => Err(io::Error::other("it has more than one line")),
    }
}

/// See [`read_user_file`].
pub fn decode(bytes: &[u8]) -> io::Result<Zeroizing<String>> {
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [1..=0xFF, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=0xFF, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    let text = text.map(Zeroizing::new).filter(|text| !text.contains('\0')).ok_or_else(|| {
        io::Error::new(
            io::ErrorKind::InvalidData,
            "its encoding is neither UTF-8 nor UTF-16 (save it as UTF-8)",
        )
    })?;
    Ok(Zeroizing::new(with_plain_line_ends(text.trim_start_matches('\u{FEFF}'))))
}

/// Makes one copy only, since the text may be large or secret.
pub fn with_plain_line_ends(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for (index, part) in text.split('\r').enumerate() {
        if index > 0 && !part.starts_with('\n') {
            plain.push('\n');
        }
        plain.push_str(part);
    }
    plain
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

/// `text` with control and direction-changing characters spelled out, so that it cannot steer
/// a terminal or reorder a page.
pub fn printable(text: &str) -> String {
    spelled_out(text, |c| c.escape_unicode().to_string())
}

/// As [`printable`], in the form that a certificate gives to all that it cannot draw.
pub fn printable_on_paper(text: &str) -> String {
    spelled_out(text, code_point)
}

/// Such as `[U+202E]`.
pub fn code_point(c: char) -> String {
    format!("[U+{:04X}]", u32::from(c))
}

fn spelled_out(text: &str, spell: fn(char) -> String) -> String {
    let steers = |c: char| {
        c.is_control()
            || matches!(c, '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
    };
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        match u32::from(c) {
            _ if !steers(c) => shown.push(c),
            code @ ..0x100 => shown.push_str(&format!("\\x{code:02x}")),
            _ => shown.push_str(&spell(c)),
        }
    }
    shown
}

/// A name as people vary it, in one spelling: `Asset Tag` and `asset-tag` give `asset_tag`.
pub fn plain_name(typed: &str) -> String {
    let words = typed.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_").to_lowercase()
}

/// A name such that letter case, spacing and the way an accent was typed make no difference.
pub fn folded(name: &str) -> String {
    let spaced = name.split_whitespace().collect::<Vec<_>>().join(" ");
    // Going both ways joins ẞ, ß and SS. Turkish has I and i both with and without the dot.
    spaced.to_lowercase().to_uppercase().nfd().collect::<String>().replace("I\u{307}", "I")
}

/// The contents of a file that holds `value` as JSON.
pub fn json_file(value: &impl serde::Serialize) -> Vec<u8> {
    let json = serde_json::to_string_pretty(value).unwrap_or_default();
    let mut file = String::with_capacity(json.len() + 1);
    for c in json.chars().chain(['\n']) {
        match c {
            // JSON allows these unescaped, and a terminal obeys them when the file is shown.
            '\u{7F}'..='\u{9F}' => file += &format!("\\u{:04x}", u32::from(c)),
            _ => file.push(c),
        }
    }
    file.into_bytes()
}

/// The value that `typed` names, in any letter case, and with any mark between its words.
pub fn choice<T: clap::ValueEnum>(typed: &str) -> Result<T, String> {
    let values = || T::value_variants().iter().filter_map(|it| Some((it, it.to_possible_value()?)));
    let wanted = plain_name(typed);
    let found = values()
        .find(|(_, value)| value.get_name_and_aliases().any(|name| plain_name(name) == wanted));
    found.map(|(choice, _)| choice.clone()).ok_or_else(|| {
        let names: Vec<_> = values().map(|(_, value)| value.get_name().to_owned()).collect();
        format!("{typed:?} is none of {}", names.join(", "))
    })
}

/// `text` reduced to characters that are safe in a file name.
pub fn file_name_part(text: &str) -> String {
    text.chars().take(40).map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_way_to_save_a_file_decodes_alike() {
        let saved = "name = Zoë\r\n";
        let le: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let be: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let files = [
            saved.as_bytes().to_vec(),
            [b"\xEF\xBB\xBF", saved.as_bytes()].concat(),
            [b"\xFF\xFE", &le[..]].concat(),
            [b"\xFE\xFF", &be[..]].concat(),
            le,
            be,
        ];
        for file in files {
            assert_eq!(*decode(&file).unwrap(), "name = Zoë\n");
        }
    }

    #[test]
    fn a_secret_keeps_its_spaces_but_not_blank_lines() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let secret = |saved: &str| {
            std::fs::write(&file, saved).unwrap();
            read_secret(file.path()).ok().map(|secret| secret.to_string())
        };
        assert_eq!(secret("\r\na b \r\n  \r\n").unwrap(), "a b ");
        assert_eq!([secret("\n"), secret("a\nb")], [None, None]);
    }

    #[test]
    fn a_legacy_code_page_is_not_guessed() {
        assert!(decode(b"Zo\xEB").unwrap_err().to_string().contains("UTF-8"));
    }

    #[test]
    fn control_characters_are_spelled_out() {
        assert_eq!(printable("a\x1b[2J\u{202E}é"), "a\\x1b[2J\\u{202e}é");
        assert_eq!(file_name_part("../a b\0"), "___a_b_");
    }
}
