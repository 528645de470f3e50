//! Mends the elliptic-curve keys that GnuTLS's certtool writes.
//!
//! RFC 5915 gives the secret scalar the curve's exact width, and ring insists on that. certtool
//! writes it as a signed integer, which is a byte longer half of the time, and now and then shorter.

use der::asn1::{AnyRef, BitStringRef};
use der::{Decode, Encode, Tag, TagNumber, Tagged};
use rustls::pki_types::PrivateKeyDer;

const PUBLIC_KEY: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber::N1 };

/// `key` with its scalar at the right width. Any other key is returned as it is.
pub fn normalized(key: PrivateKeyDer<'static>) -> PrivateKeyDer<'static> {
    let mended = match &key {
        PrivateKeyDer::Sec1(_) => sec1(key.secret_der()).map(|der| PrivateKeyDer::Sec1(der.into())),
        PrivateKeyDer::Pkcs8(_) => {
            pkcs8(key.secret_der()).map(|der| PrivateKeyDer::Pkcs8(der.into()))
        }
        _ => None,
    };
    mended.unwrap_or(key)
}

/// A version, the scalar, the curve and the public key.
fn sec1(der: &[u8]) -> Option<Vec<u8>> {
    let mut fields = Vec::<AnyRef>::from_der(der).ok()?;
    let public = fields.iter().find(|field| field.tag() == PUBLIC_KEY)?;
    // The point's form comes before its two coordinates.
    let width = BitStringRef::from_der(public.value()).ok()?.raw_bytes().len().checked_sub(1)? / 2;
    let scalar = fields.get(1).filter(|field| field.tag() == Tag::OctetString)?.value();
    let digits = &scalar[scalar.iter().take_while(|byte| **byte == 0).count()..];
    let padded = [&vec![0; width.checked_sub(digits.len())?], digits].concat();
    fields[1] = AnyRef::new(Tag::OctetString, &padded).ok()?;
    fields.to_der().ok()
}

/// A version, the algorithm, and a SEC 1 key inside an octet string.
fn pkcs8(der: &[u8]) -> Option<Vec<u8>> {
    let mut fields = Vec::<AnyRef>::from_der(der).ok()?;
    let inner = sec1(fields.get(2)?.value())?;
    fields[2] = AnyRef::new(Tag::OctetString, &inner).ok()?;
    fields.to_der().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_or_short_scalar_gets_the_width_of_a_coordinate() {
        let public = BitStringRef::from_bytes(&[4; 97]).unwrap().to_der().unwrap();
        let key = |scalar: &[u8]| {
            let fields =
                [(Tag::Integer, &[1][..]), (Tag::OctetString, scalar), (PUBLIC_KEY, &public)];
            fields.map(|(tag, value)| AnyRef::new(tag, value).unwrap()).to_der().unwrap()
        };
        let padded = |digits: usize| [&[0][..], &vec![0x99; digits]].concat();
        assert_eq!(sec1(&key(&padded(48))), Some(key(&[0x99; 48])));
        assert_eq!(sec1(&key(&[0x99; 47])), Some(key(&padded(47))));
        assert_eq!(sec1(&key(&[0x99; 49])), None);
        let whole = key(&[0x99; 48]);
        assert!((0..whole.len()).all(|length| sec1(&whole[..length]).is_none()));
    }
}
