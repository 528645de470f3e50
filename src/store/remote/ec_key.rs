//! Mends the elliptic-curve keys that GnuTLS's certtool writes.
//!
//! RFC 5915 gives the secret scalar the curve's exact width, and ring insists on that. certtool
//! writes it as a signed integer, which is a byte longer half of the time, and now and then shorter.

use rustls::pki_types::PrivateKeyDer;

const OCTET_STRING: u8 = 0x04;
const SEQUENCE: u8 = 0x30;
const PUBLIC_KEY: u8 = 0xA1;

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
    let mut fields = sequence(der)?;
    let (_, mut public) = *fields.iter().find(|(tag, _)| *tag == PUBLIC_KEY)?;
    // The count of unused bits and the point's form come before its two coordinates.
    let width = take_element(&mut public)?.1.len().checked_sub(2)? / 2;
    let (OCTET_STRING, scalar) = *fields.get(1)? else { return None };
    let digits = &scalar[scalar.iter().take_while(|byte| **byte == 0).count()..];
    let padded = [&vec![0; width.checked_sub(digits.len())?], digits].concat();
    fields[1].1 = &padded;
    Some(encode_sequence(&fields))
}

/// A version, the algorithm, and a SEC 1 key inside an octet string.
fn pkcs8(der: &[u8]) -> Option<Vec<u8>> {
    let mut fields = sequence(der)?;
    let inner = sec1(fields.get(2)?.1)?;
    fields[2].1 = &inner;
    Some(encode_sequence(&fields))
}

/// A DER tag and its contents.
type Element<'a> = (u8, &'a [u8]);

fn sequence(mut der: &[u8]) -> Option<Vec<Element<'_>>> {
    let (SEQUENCE, mut rest) = take_element(&mut der)? else { return None };
    let fields = std::iter::from_fn(|| take_element(&mut rest)).collect();
    rest.is_empty().then_some(fields)
}

/// No key on a curve that ring knows has an element of more than 255 bytes.
fn take_element<'a>(der: &mut &'a [u8]) -> Option<Element<'a>> {
    let (tag, length, rest) = match *der {
        [tag, length @ 0..=0x7F, rest @ ..] | [tag, 0x81, length, rest @ ..] => {
            (*tag, *length, rest)
        }
        _ => return None,
    };
    let (contents, rest) = rest.split_at_checked(length.into())?;
    *der = rest;
    Some((tag, contents))
}

fn encode_sequence(fields: &[Element]) -> Vec<u8> {
    encode(&(SEQUENCE, &fields.iter().flat_map(encode).collect::<Vec<_>>()))
}

fn encode((tag, contents): &Element) -> Vec<u8> {
    let long_form: &[u8] = if contents.len() < 0x80 { &[] } else { &[0x81] };
    [&[*tag], long_form, &[contents.len() as u8], contents].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_or_short_scalar_gets_the_width_of_a_coordinate() {
        let public = encode(&(0x03, &[&[0, 4][..], &[9; 96]].concat()));
        let key = |scalar: &[u8]| {
            encode_sequence(&[(0x02, &[1]), (OCTET_STRING, scalar), (PUBLIC_KEY, &public)])
        };
        let padded = |digits: usize| [&[0][..], &vec![0x99; digits]].concat();
        assert_eq!(sec1(&key(&padded(48))), Some(key(&[0x99; 48])));
        assert_eq!(sec1(&key(&[0x99; 47])), Some(key(&padded(47))));
        assert_eq!(sec1(&key(&[0x99; 49])), None);
        let whole = key(&[0x99; 48]);
        assert!((0..whole.len()).all(|length| sec1(&whole[..length]).is_none()));
    }
}
