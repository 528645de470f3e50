//! The request, and the few fields of the reply that we read (RFC 3161, sections 2.4.1 and 2.4.2).
//!
//! The request's imprint is the digest of the report, so stock tools check a token against that
//! file. Its nonce is a digest of the signature. The service signs both, so the token also shows
//! that the signature existed by then, and cannot have been added after the key was retired.

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use sha2::{Digest, Sha256, Sha384, Sha512};

use crate::report::{Report, Signed};

const BOOLEAN: u8 = 0x01;
const INTEGER: u8 = 0x02;
const OCTET_STRING: u8 = 0x04;
const GENERALIZED_TIME: u8 = 0x18;
const SEQUENCE: u8 = 0x30;
const FIRST_EXPLICIT: u8 = 0xA0;
/// The object identifier 2.16.840.1.101.3.4.2.1, and no parameters.
const SHA_256: &[u8] = b"\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00";

/// By how much the clocks of a host and a service may differ without remark.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_mins(5);

/// What a token says of a report. Only [`super::Authorities`] can tell whether to believe it.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub time: Timestamp,
    /// False for a token that another program got for the report alone.
    pub covers_signature: bool,
}

impl Claim {
    /// Reads `token`, a whole reply. An error reads on from "the token".
    pub fn of(token: &[u8], signed: &Signed) -> Result<Self, &'static str> {
        const DAMAGED: &str = "is no RFC 3161 reply, or is damaged";
        let reply = fields(nth(token, 0, SEQUENCE).ok_or(DAMAGED)?);
        let status = reply.first().and_then(|(_, status)| nth(status, 0, INTEGER));
        // "Granted", and "granted with modifications".
        if !matches!(status.ok_or(DAMAGED)?, [0 | 1]) {
            return Err("is a refusal");
        }
        let info = reply.get(1).and_then(|(_, content)| Info::within(content)).ok_or(DAMAGED)?;
        let report = signed.bytes();
        let is_for_report = info.imprint == &Sha256::digest(report)[..]
            || info.imprint == &Sha384::digest(report)[..]
            || info.imprint == &Sha512::digest(report)[..];
        if !is_for_report {
            return Err("is for another file");
        }
        Ok(Self { time: info.time, covers_signature: info.nonce == Some(&nonce(signed)) })
    }

    /// No service can see a report before its run ends. The words read on from "the token".
    pub fn conflict_with(&self, report: &Report) -> Option<String> {
        let finished: Timestamp = report.finished.parse().ok()?;
        (finished.duration_since(self.time) > CLOCK_TOLERANCE).then(|| {
            format!(
                "is dated {}, before the run ended at {finished}, so one of the two times is false",
                self.time
            )
        })
    }
}

/// The signed message within a whole reply, without the status before it.
pub(super) fn signed_message(token: &[u8]) -> Option<&[u8]> {
    let reply = nth(token, 0, SEQUENCE)?;
    split_field(reply).map(|(_, _, rest)| rest)
}

/// A `TimeStampReq`, which asks for the service's certificate too.
pub(super) fn request(signed: &Signed) -> Vec<u8> {
    // Each of these is under 128 bytes, so its length takes one byte.
    let field = |tag, body: &[u8]| [&[tag, body.len() as u8], body].concat();
    let imprint = [field(SEQUENCE, SHA_256), field(OCTET_STRING, &Sha256::digest(signed.bytes()))];
    let request = [
        field(INTEGER, &[1]),
        field(SEQUENCE, &imprint.concat()),
        field(INTEGER, &nonce(signed)),
        field(BOOLEAN, &[0xFF]),
    ];
    field(SEQUENCE, &request.concat())
}

/// The byte 01h, which makes it a positive integer of fixed length, and 19 bytes of the digest.
fn nonce(signed: &Signed) -> [u8; 20] {
    let mut nonce = [1; 20];
    nonce[1..].copy_from_slice(&Sha256::digest(signed.signature())[..19]);
    nonce
}

/// From a `TSTInfo`.
struct Info<'a> {
    imprint: &'a [u8],
    time: Timestamp,
    nonce: Option<&'a [u8]>,
}

impl<'a> Info<'a> {
    /// `content` is a `ContentInfo` that holds `SignedData` (RFC 5652, sections 3 and 5).
    fn within(content: &'a [u8]) -> Option<Self> {
        let signed_data = nth(nth(content, 1, FIRST_EXPLICIT)?, 0, SEQUENCE)?;
        let encapsulated = nth(nth(signed_data, 2, SEQUENCE)?, 1, FIRST_EXPLICIT)?;
        let info = nth(nth(encapsulated, 0, OCTET_STRING)?, 0, SEQUENCE)?;
        let time = str::from_utf8(nth(info, 4, GENERALIZED_TIME)?.strip_suffix(b"Z")?).ok()?;
        let time = DateTime::strptime("%Y%m%d%H%M%S", time.split('.').next()?).ok()?;
        // Of the optional fields after the time, only the nonce is an integer.
        let nonce = fields(info).into_iter().skip(5).find(|(tag, _)| *tag == INTEGER);
        Some(Self {
            imprint: nth(nth(info, 2, SEQUENCE)?, 1, OCTET_STRING)?,
            time: TimeZone::UTC.to_timestamp(time).ok()?,
            nonce: nonce.map(|(_, nonce)| nonce),
        })
    }
}

/// The contents of the field at `index` of `der`, if it has this tag.
fn nth(der: &[u8], index: usize, tag: u8) -> Option<&[u8]> {
    fields(der).get(index).filter(|(found, _)| *found == tag).map(|(_, contents)| *contents)
}

/// The tag and the contents of each field in a row, up to the first that is malformed.
fn fields(mut der: &[u8]) -> Vec<(u8, &[u8])> {
    let next = || {
        let (tag, contents, rest) = split_field(der)?;
        der = rest;
        Some((tag, contents))
    };
    std::iter::from_fn(next).collect()
}

/// The tag and the contents of the first field, and what follows it.
fn split_field(der: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (&[tag, first], rest) = der.split_first_chunk()?;
    let (length, rest) = match first {
        0..=0x7F => (first.into(), rest),
        0x81..=0x83 => {
            let (digits, rest) = rest.split_at_checked(usize::from(first - 0x80))?;
            (digits.iter().fold(0, |length, &digit| length << 8 | usize::from(digit)), rest)
        }
        _ => return None,
    };
    let (contents, rest) = rest.split_at_checked(length)?;
    Some((tag, contents, rest))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::example;

    #[test]
    fn nonsense_is_no_token() {
        let signed = example::signed(example::passed());
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let mut bytes = request(&signed);
            let index = rng.usize(..bytes.len());
            bytes[index] = rng.u8(..);
            bytes.truncate(rng.usize(..2 * bytes.len()));
            assert!(Claim::of(&bytes, &signed).is_err());
        }
        let refusal = b"\x30\x05\x30\x03\x02\x01\x02";
        assert_eq!(Claim::of(refusal, &signed).unwrap_err(), "is a refusal");
    }
}
