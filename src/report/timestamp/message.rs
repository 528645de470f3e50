//! The request, and the few fields of the reply that we read (RFC 3161, sections 2.4.1 and 2.4.2).
//!
//! The request's imprint is the digest of the report, so stock tools check a token against that
//! file. Its nonce is a digest of the signature. The service signs both, so the token also shows
//! that the signature existed by then, and cannot have been added after the key was retired.

use cms::cert::x509::spki::AlgorithmIdentifier;
use cms::content_info::ContentInfo;
use cms::signed_data::EncapsulatedContentInfo;
use der::asn1::{AnyRef, Int, ObjectIdentifier, OctetString, OctetStringRef};
use der::oid::db::rfc5912::{ID_SHA_256, ID_SHA_384, ID_SHA_512};
use der::{Any, Decode, Encode, SliceReader, Tag, Tagged};
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use sha2::{Digest, Sha256, Sha384, Sha512};
use x509_tsp::{MessageImprint, TimeStampReq, TimeStampResp, TspVersion};

use crate::report::{Report, Signed};

/// `id-ct-TSTInfo`.
const TST_INFO: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.9.16.1.4");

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
        let reply = reply(token).ok_or(DAMAGED)?;
        // "Granted", and "granted with modifications".
        if reply.status.status as u8 > 1 {
            return Err("is a refusal");
        }
        let info = reply.time_stamp_token.as_ref().and_then(Info::within).ok_or(DAMAGED)?;
        let digest = match info.imprint.hash_algorithm.oid {
            ID_SHA_256 => Sha256::digest(signed.bytes()).to_vec(),
            ID_SHA_384 => Sha384::digest(signed.bytes()).to_vec(),
            ID_SHA_512 => Sha512::digest(signed.bytes()).to_vec(),
            _ => return Err("names its file by another digest than SHA-256, -384 or -512"),
        };
        if info.imprint.hashed_message.as_bytes() != digest {
            return Err("is for another file");
        }
        let covers_signature = info.nonce.is_some_and(|it| it == nonce(signed));
        Ok(Self { time: info.time, covers_signature })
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

/// Whatever follows it is ignored, as openssl does.
fn reply(token: &[u8]) -> Option<TimeStampResp<'_>> {
    TimeStampResp::decode(&mut SliceReader::new(token).ok()?).ok()
}

/// The signed message within a whole reply, without the status before it.
pub(super) fn signed_message(token: &[u8]) -> Option<Vec<u8>> {
    reply(token)?.time_stamp_token?.to_der().ok()
}

/// It asks for the service's certificate too.
pub(super) fn request(signed: &Signed) -> der::Result<Vec<u8>> {
    let message_imprint = MessageImprint {
        hash_algorithm: AlgorithmIdentifier { oid: ID_SHA_256, parameters: Some(Any::null()) },
        hashed_message: OctetString::new(&Sha256::digest(signed.bytes())[..])?,
    };
    let request = TimeStampReq {
        version: TspVersion::V1,
        message_imprint,
        req_policy: None,
        nonce: Some(Int::new(&nonce(signed))?),
        cert_req: true,
        extensions: None,
    };
    request.to_der()
}

/// The byte 01h, which makes it a positive integer of fixed length, and 19 bytes of the digest.
fn nonce(signed: &Signed) -> [u8; 20] {
    let mut nonce = [1; 20];
    nonce[1..].copy_from_slice(&Sha256::digest(signed.signature())[..19]);
    nonce
}

/// From a `TSTInfo`.
struct Info {
    imprint: MessageImprint,
    time: Timestamp,
    nonce: Option<Vec<u8>>,
}

impl Info {
    /// `content` holds `SignedData` (RFC 5652, section 5). Only the fields that we need are
    /// decoded: the crates' own `SignedData` and `TstInfo` refuse what services do send, such as a
    /// certificate twice, or a time with a fraction of a second.
    fn within(content: &ContentInfo) -> Option<Self> {
        let signed_data: Vec<AnyRef> = content.content.decode_as().ok()?;
        let encapsulated: EncapsulatedContentInfo = signed_data.get(2)?.decode_as().ok()?;
        let info = encapsulated.econtent.filter(|_| encapsulated.econtent_type == TST_INFO)?;
        let info =
            Vec::<AnyRef>::from_der(info.decode_as::<OctetStringRef>().ok()?.as_bytes()).ok()?;
        let [_version, _policy, imprint, _serial, time, optional @ ..] = &info[..] else {
            return None;
        };
        time.tag().assert_eq(Tag::GeneralizedTime).ok()?;
        let time = str::from_utf8(time.value().strip_suffix(b"Z")?).ok()?;
        let time = DateTime::strptime("%Y%m%d%H%M%S", time.split('.').next()?).ok()?;
        // Of the optional fields, only the nonce is an integer.
        let nonce = optional.iter().find(|field| field.tag() == Tag::Integer);
        Some(Self {
            imprint: imprint.decode_as().ok()?,
            time: TimeZone::UTC.to_timestamp(time).ok()?,
            nonce: nonce.map(|nonce| nonce.value().to_vec()),
        })
    }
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
            let mut bytes = request(&signed).unwrap();
            let index = rng.usize(..bytes.len());
            bytes[index] = rng.u8(..);
            bytes.truncate(rng.usize(..2 * bytes.len()));
            assert!(Claim::of(&bytes, &signed).is_err());
        }
        let refusal = b"\x30\x05\x30\x03\x02\x01\x02";
        assert_eq!(Claim::of(refusal, &signed).unwrap_err(), "is a refusal");
    }
}
