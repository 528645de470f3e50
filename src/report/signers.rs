//! OpenSSH's `allowed_signers` file, as ssh-keygen(1) describes it.

use std::path::Path;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use ssh_key::PublicKey;

use super::SignedFile;
use super::key::NAMESPACE;
use crate::base::text::read_user_file;
use crate::base::{Error, Result};

const KEY_TYPE_PREFIXES: [&str; 4] = ["ssh-", "ecdsa-", "sk-", "rsa-"];

#[derive(Default)]
pub struct Signers(String);

impl Signers {
    pub fn read(path: &Path) -> Result<Self> {
        // Mail programs turn spaces into no-break spaces.
        read_user_file(path).map(|text| Self(text.replace('\u{A0}', " "))).map_err(|error| {
            Error::usage(
                format!("cannot read the signers in {path:?}: {error}"),
                "name an allowed_signers file, with lines such as `NAME ssh-ed25519 AAAA...`",
            )
        })
    }

    /// Adds a line, as the file has them.
    pub fn add(&mut self, line: &str) {
        self.0.extend(["\n", line]);
    }

    /// The principals of the first line that trusts the signer at `time`, or why none does.
    pub fn vouch_for(&self, signed: &SignedFile, time: Timestamp) -> Result<String, String> {
        self.principals_of(&signed.signer, time)
    }

    fn principals_of(&self, key: &PublicKey, time: Timestamp) -> Result<String, String> {
        let (mut objection, mut malformed) = (None, None);
        for (text, number) in self.0.lines().map(str::trim).zip(1..) {
            if text.is_empty() || text.starts_with('#') {
                continue;
            }
            match Line::parse(text) {
                Err(cause) => _ = malformed.get_or_insert(format!(", and line {number} {cause}")),
                Ok(line) if !line.holds(key) => {}
                Ok(line) => match line.allows(time) {
                    Ok(()) => return Ok(line.principals.into()),
                    Err(cause) => _ = objection.get_or_insert(format!("line {number} {cause}")),
                },
            }
        }
        Err(objection.unwrap_or(format!("no line holds its key{}", malformed.unwrap_or_default())))
    }
}

struct Line<'a> {
    principals: &'a str,
    options: &'a str,
    /// `None` for a key of another type, which cannot be the signer's.
    key: Option<PublicKey>,
}

impl<'a> Line<'a> {
    fn parse(text: &'a str) -> Result<Self, &'static str> {
        let is_type = |word: &str| KEY_TYPE_PREFIXES.iter().any(|start| word.starts_with(start));
        let is_key = |kind, data: &str| is_type(kind) && data.starts_with("AAAA");
        let words: Vec<_> =
            split_outside_quotes(text, &[' ', '\t']).filter(|w| !w.is_empty()).collect();
        let (principals, options, kind, data) = match words[..] {
            [kind, data, ..] if is_key(kind, data) => return Err("lacks a name before its key"),
            [principals, kind, data, ..] if is_key(kind, data) => (principals, "", kind, data),
            [principals, options, kind, data, ..] if is_key(kind, data) => {
                (principals, options, kind, data)
            }
            _ => return Err("is not of the form NAME [OPTIONS] TYPE KEY"),
        };
        let key = (kind == "ssh-ed25519")
            .then(|| PublicKey::from_openssh(&format!("{kind} {data}")))
            .transpose()
            .map_err(|_| "has a damaged key")?;
        Ok(Self { principals: unquoted(principals).unwrap_or(principals), options, key })
    }

    fn holds(&self, key: &PublicKey) -> bool {
        self.key.as_ref().is_some_and(|own| own.key_data() == key.key_data())
    }

    /// An option that is not understood withholds trust, as it may have been meant to.
    fn allows(&self, time: Timestamp) -> Result<(), String> {
        if self.principals.split(',').all(|name| name.is_empty() || name.starts_with('!')) {
            return Err("names nobody".into());
        }
        if self.options.is_empty() {
            return Ok(());
        }
        let second = |text| {
            parse_time(text).map(|time| time.as_second()).map_err(|cause| format!("fails: {cause}"))
        };
        for option in split_outside_quotes(self.options, &[',']) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            let (holds, otherwise) = match (name.to_lowercase().as_str(), unquoted(value)) {
                ("cert-authority", _) => (false, "trusts the key only to certify others"),
                ("namespaces", Some(list)) => {
                    (matches_list(list, NAMESPACE), "trusts the key for other namespaces only")
                }
                ("valid-after", Some(start)) => {
                    (time.as_second() >= second(start)?, "does not trust the key yet")
                }
                ("valid-before", Some(end)) => {
                    (time.as_second() <= second(end)?, "no longer trusts the key")
                }
                _ => (false, "has an unknown option, or a value without quotes"),
            };
            if !holds {
                return Err(format!("{otherwise} ({option})"));
            }
        }
        Ok(())
    }
}

fn split_outside_quotes<'a>(text: &'a str, at: &'a [char]) -> impl Iterator<Item = &'a str> {
    let mut quoted = false;
    text.split(move |c| {
        quoted ^= c == '"';
        !quoted && at.contains(&c)
    })
}

fn unquoted(text: &str) -> Option<&str> {
    text.strip_prefix('"')?.strip_suffix('"').filter(|inner| !inner.contains('"'))
}

/// Some pattern of the list matches, and none that starts with `!` does.
fn matches_list(list: &str, text: &str) -> bool {
    let mut excluded = list.split(',').filter_map(|pattern| pattern.strip_prefix('!'));
    list.split(',').any(|pattern| matches(pattern, text))
        && !excluded.any(|pattern| matches(pattern, text))
}

/// Matches `*` and `?` without backtracking, by tracking every prefix that fits so far.
fn matches(pattern: &str, text: &str) -> bool {
    let mut fits = vec![false; text.len() + 1];
    fits[0] = true;
    for symbol in pattern.bytes() {
        if symbol == b'*' {
            (1..fits.len()).for_each(|length| fits[length] |= fits[length - 1]);
            continue;
        }
        for (index, byte) in text.bytes().enumerate().rev() {
            fits[index + 1] = fits[index] && (symbol == b'?' || symbol == byte);
        }
        fits[0] = false;
    }
    fits[text.len()]
}

/// Reads `YYYYMMDD[HHMM[SS]]`, in local time or, with a final `Z`, in UTC.
pub fn parse_time(text: &str) -> Result<Timestamp, String> {
    let (digits, zone) = match text.strip_suffix(['Z', 'z']).or(text.strip_suffix("UTC")) {
        Some(digits) => (digits, TimeZone::UTC),
        None => (text, TimeZone::system()),
    };
    [8, 12, 14]
        .contains(&digits.len())
        .then(|| jiff::civil::DateTime::strptime("%Y%m%d%H%M%S", format!("{digits:0<14}")))
        .and_then(|time| zone.to_timestamp(time.ok()?).ok())
        .ok_or_else(|| format!("{text:?} is no time of the form YYYYMMDD[HHMM[SS]][Z]"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ends_of_a_validity_period_count() {
        let key = crate::report::example::key().public();
        let period = r#"valid-after="20300101Z",valid-before="203001021200Z""#;
        let signers = Signers(format!("lab {period} {}", key.to_openssh().unwrap()));
        let times = ["20291231235959Z", "20300101Z", "20300102120000Z", "20300102120001Z"];
        let trusted = times.map(|at| signers.principals_of(key, parse_time(at).unwrap()).is_ok());
        assert_eq!(trusted, [false, true, true, false]);
    }

    #[test]
    fn many_stars_cost_little() {
        assert!(matches(&format!("{}f", "*".repeat(10_000)), NAMESPACE));
        assert!(!matches(&format!("{}x", "*".repeat(10_000)), NAMESPACE));
    }
}
