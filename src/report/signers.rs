//! OpenSSH's `allowed_signers` file, as ssh-keygen(1) describes it.

use std::path::Path;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::SignedFile;
use super::signer::{NAMESPACE, Signer, objection_to};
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

    /// The principals as which the first line trusts the signer at `time`, or why none does.
    pub fn vouch_for(&self, signed: &SignedFile, time: Timestamp) -> Result<String, String> {
        self.principals_of(&signed.signer, time)
    }

    fn principals_of(&self, signer: &Signer, time: Timestamp) -> Result<String, String> {
        let (mut objection, mut malformed) = (None, None);
        for (number, line) in self.lines() {
            match line {
                Err(cause) => _ = malformed.get_or_insert(format!(", and line {number} {cause}")),
                Ok(line) if !line.concerns(signer) => {}
                Ok(line) => {
                    match line.grant().and_then(|grant| grant.principals_of(signer, time)) {
                        Ok(principals) => return Ok(principals),
                        Err(cause) => _ = objection.get_or_insert(format!("line {number} {cause}")),
                    }
                }
            }
        }
        Err(objection.unwrap_or(format!("no line holds its key{}", malformed.unwrap_or_default())))
    }

    /// What each line grants, or why it can never trust anything.
    pub fn grants(&self) -> impl Iterator<Item = Result<Grant<'_>, String>> {
        self.lines().map(|(number, line)| {
            let grant = line.map_err(String::from).and_then(Line::grant);
            grant.map_err(|cause| format!("line {number} {cause}"))
        })
    }

    /// Each line with its number, apart from comments.
    fn lines(&self) -> impl Iterator<Item = (usize, Result<Line<'_>, &'static str>)> {
        let numbered = (1..).zip(self.0.lines().map(str::trim));
        let stated = numbered.filter(|(_, text)| !text.is_empty() && !text.starts_with('#'));
        stated.map(|(number, text)| (number, Line::parse(text)))
    }
}

struct Line<'a> {
    principals: &'a str,
    options: &'a str,
    key: Signer,
}

/// The trust that one line gives.
pub struct Grant<'a> {
    pub(super) principals: &'a str,
    pub(super) key: Signer,
    /// It trusts the keys that `key` has certified, and not `key` itself.
    pub(super) is_authority: bool,
    /// The first and the last second that count.
    pub(super) valid_after: Option<Timestamp>,
    pub(super) valid_before: Option<Timestamp>,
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
        let key = Signer::parse(&format!("{kind} {data}")).map_err(|_| "has a damaged key")?;
        Ok(Self { principals: unquoted(principals).unwrap_or(principals), options, key })
    }

    /// Whether it holds the signer's key or authority, and so either trusts it or has a reason.
    fn concerns(&self, signer: &Signer) -> bool {
        let authority = signer.certificate().map(|it| it.signature_key());
        self.key.plain() == signer.plain() || Some(self.key.data()) == authority
    }

    /// An option that is not understood withholds trust, as it may have been meant to.
    fn grant(self) -> Result<Grant<'a>, String> {
        let Self { principals, options, key } = self;
        let is_name = |name: &&str| !name.is_empty() && !name.starts_with('!');
        if !principals.split(',').filter(is_name).any(|name| matches_list(principals, name)) {
            return Err("names nobody".into());
        }
        let mut grant =
            Grant { principals, key, is_authority: false, valid_after: None, valid_before: None };
        let time = |text| match parse_time(text) {
            Ok(time) if time > Timestamp::UNIX_EPOCH => Ok(Some(time)),
            Ok(_) => Err(format!("has a time that is too early for OpenSSH ({text})")),
            Err(cause) => Err(format!("fails: {cause}")),
        };
        for option in split_outside_quotes(options, &[',']).filter(|_| !options.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            match (name.to_lowercase().as_str(), unquoted(value)) {
                ("cert-authority", _) if name == option => grant.is_authority = true,
                ("namespaces", Some(list)) if matches_list(list, NAMESPACE) => {}
                ("namespaces", Some(_)) => {
                    return Err(format!("trusts the key for other namespaces only ({option})"));
                }
                ("valid-after", Some(start)) if grant.valid_after.is_none() => {
                    grant.valid_after = time(start)?;
                }
                ("valid-before", Some(end)) if grant.valid_before.is_none() => {
                    grant.valid_before = time(end)?;
                }
                _ => {
                    return Err(format!(
                        "has an unknown or repeated option, or a value without quotes ({option})"
                    ));
                }
            }
        }
        Ok(grant)
    }
}

impl Grant<'_> {
    fn principals_of(&self, signer: &Signer, time: Timestamp) -> Result<String, String> {
        if let Some(start) = self.valid_after.filter(|it| time.as_second() < it.as_second()) {
            return Err(format!("does not trust the key yet (valid-after is {start})"));
        }
        if let Some(end) = self.valid_before.filter(|it| time.as_second() > it.as_second()) {
            return Err(format!("no longer trusts the key (valid-before is {end})"));
        }
        let certified = signer.certificate().filter(|it| it.signature_key() == self.key.data());
        let certificate = match (self.is_authority, certified) {
            (true, Some(certificate)) => certificate,
            (true, None) => return Err("trusts the key only to certify others".into()),
            (false, _) if self.key.data() == signer.data() => return Ok(self.principals.into()),
            (false, Some(_)) => return Err("holds its authority, but lacks cert-authority".into()),
            (false, None) => {
                return Err("holds its key, but not the certificate that it signed with".into());
            }
        };
        if let Some(objection) = objection_to(certificate, time) {
            return Err(format!("holds its authority, but its certificate {objection}"));
        }
        let mut names = certificate.valid_principals().to_vec();
        names.retain(|name| matches_list(self.principals, name));
        match names.is_empty() {
            true => Err("holds its authority, but for none of its certificate's names".into()),
            false => Ok(names.join(",")),
        }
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
        let signers = Signers(format!("lab {period} {}", key.to_line().unwrap()));
        let times = ["20291231235959Z", "20300101Z", "20300102120000Z", "20300102120001Z"];
        let trusted = times.map(|at| signers.principals_of(key, parse_time(at).unwrap()).is_ok());
        assert_eq!(trusted, [false, true, true, false]);
    }

    #[test]
    fn a_line_that_openssh_can_never_match_trusts_nothing() {
        let key = crate::report::example::key().public();
        let trusts = |start: &str| {
            let signers = Signers(format!("{start} {}", key.to_line().unwrap()));
            signers.principals_of(key, Timestamp::now()).is_ok()
        };
        for start in ["lab,!lab", "lab,!*", r#"lab valid-after="19700101Z""#] {
            assert!(!trusts(start), "{start}");
        }
        for start in ["lab,!other", "*,!lab", r#"lab valid-after="19700102Z""#] {
            assert!(trusts(start), "{start}");
        }
    }

    #[test]
    fn many_stars_cost_little() {
        assert!(matches(&format!("{}f", "*".repeat(10_000)), NAMESPACE));
        assert!(!matches(&format!("{}x", "*".repeat(10_000)), NAMESPACE));
    }
}
