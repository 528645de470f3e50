//! The two calls of a PSID revert, in the packets of the Trusted Computing Group's Opal standard.
//! The layout follows Linux's `block/sed-opal.c`. Every number is big-endian.
//! Section numbers refer to the TCG Storage Architecture Core Specification 2.01.

use std::fmt;

use zeroize::Zeroizing;

use crate::base::{Error, Result};

/// The security protocol that carries Opal.
pub const PROTOCOL: u8 = 1;
/// The ComID of Level 0 Discovery. The calls go to the one that it names.
pub const DISCOVERY: u16 = 1;
pub const SEND_BYTES: usize = 512;
pub const RECEIVE_BYTES: usize = 2048;

/// Where the headers of the ComPacket, the Packet and the Subpacket end (3.2.3). Each ends in a
/// length.
const HEADER_ENDS: [usize; 3] = [20, 44, 56];
/// Any number would do. This is Linux's.
const HOST_SESSION: u8 = 0x41;

const SESSION_MANAGER: u64 = 0x0000_0000_0000_00FF;
const START_SESSION: u64 = 0x0000_0000_0000_FF02;
const ADMIN_SP: u64 = 0x0000_0205_0000_0001;
const PSID_AUTHORITY: u64 = 0x0000_0009_0001_FF01;
const REVERT: u64 = 0x0000_0006_0000_0202;

const START_LIST: u8 = 0xF0;
const END_LIST: u8 = 0xF1;
const START_NAME: u8 = 0xF2;
const END_NAME: u8 = 0xF3;
const CALL: u8 = 0xF8;
const END_OF_DATA: u8 = 0xF9;
const END_OF_SESSION: u8 = 0xFA;
const EMPTY: u8 = 0xFF;

/// The Physical Security ID on a drive's label. It cannot be printed.
#[derive(Clone)]
pub struct Psid(Zeroizing<String>);

impl Psid {
    const LENGTH: usize = 32;

    /// Labels print it in groups, so dashes and spaces do not count. An error never repeats `text`.
    pub fn parse(text: &str) -> Result<Self> {
        let kept = text.chars().filter(|&c| c != '-' && !c.is_whitespace());
        let psid = Zeroizing::new(kept.collect::<String>());
        let cause = match psid.len() {
            _ if !psid.bytes().all(|byte| byte.is_ascii_alphanumeric()) => {
                "a PSID has only letters and digits".into()
            }
            Self::LENGTH => return Ok(Self(psid)),
            length => format!("a PSID has {} characters, and this has {length}", Self::LENGTH),
        };
        Err(Error::usage(cause, "copy the code marked PSID from the drive's label"))
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

pub type Packet = Zeroizing<[u8; SEND_BYTES]>;

/// The numbers of an open session. Both are zero outside one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Session {
    drive: u32,
    host: u32,
}

/// Opens a session that may write to the Admin SP. The PSID goes as its characters, unhashed.
pub fn start_session(com_id: u16, psid: &Psid) -> Packet {
    let (may_write, challenge, authority) = (1, 0, 3);
    let arguments = Zeroizing::new(
        [
            &[0x81, HOST_SESSION][..],
            &uid(ADMIN_SP),
            &[may_write, START_NAME, challenge, 0xD0, Psid::LENGTH as u8],
            psid.0.as_bytes(),
            &[END_NAME, START_NAME, authority],
            &uid(PSID_AUTHORITY),
            &[END_NAME],
        ]
        .concat(),
    );
    packet(com_id, Session::default(), &call(SESSION_MANAGER, START_SESSION, &arguments))
}

/// If it succeeds, the drive ends the session by itself.
pub fn revert(com_id: u16, session: Session) -> Packet {
    packet(com_id, session, &call(ADMIN_SP, REVERT, &[]))
}

pub fn end_session(com_id: u16, session: Session) -> Packet {
    packet(com_id, session, &[END_OF_SESSION])
}

fn uid(uid: u64) -> Vec<u8> {
    [&[0xA8], &uid.to_be_bytes()[..]].concat()
}

fn call(object: u64, method: u64, arguments: &[u8]) -> Zeroizing<Vec<u8>> {
    let end = [END_LIST, END_OF_DATA, START_LIST, 0, 0, 0, END_LIST];
    [&[CALL][..], &uid(object), &uid(method), &[START_LIST], arguments, &end].concat().into()
}

fn packet(com_id: u16, session: Session, tokens: &[u8]) -> Packet {
    let mut packet = Zeroizing::new([0; SEND_BYTES]);
    let mut put = |at: usize, bytes: &[u8]| packet[at..][..bytes.len()].copy_from_slice(bytes);
    let [.., start] = HEADER_ENDS;
    put(4, &com_id.to_be_bytes());
    put(20, &session.drive.to_be_bytes());
    put(24, &session.host.to_be_bytes());
    put(start, tokens);
    for end in HEADER_ENDS {
        // Only the innermost length leaves out the padding.
        let length = if end == start { tokens.len() } else { tokens.len().next_multiple_of(4) };
        put(end - 4, &((start - end + length) as u32).to_be_bytes());
    }
    packet
}

/// How a call ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(u64);

impl Status {
    pub const SUCCESS: Self = Self(0x00);
    pub const NOT_AUTHORIZED: Self = Self(0x01);
    pub const LOCKED_OUT: Self = Self(0x12);
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Opal status {:02X}h", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The drive is still at work, and must be asked again.
    Pending,
    /// With the `Session` that StartSession opened.
    Ended(Status, Option<Session>),
}

impl Answer {
    /// `None` if it holds no result of a call.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        use Token::{Control, Number};
        let field = |at: usize| Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
        let (outstanding, least_transfer) = (field(8)?, field(12)?);
        if outstanding != 0 && least_transfer == 0 {
            return Some(Self::Pending);
        }
        let [.., start] = HEADER_ENDS;
        let tokens = tokens(bytes.get(start..)?.get(..field(start - 4)? as usize)?)?;
        let end = tokens.iter().position(|token| *token == Control(END_OF_DATA))?;
        let [Control(START_LIST), Number(status), ..] = tokens[end + 1..] else { return None };
        let session = match tokens[..] {
            [Control(CALL), _, _, Control(START_LIST), Number(host), Number(drive), ..] => {
                Some(Session { drive: drive.try_into().ok()?, host: host.try_into().ok()? })
            }
            _ => None,
        };
        Some(Self::Ended(Status(status), session))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Number(u64),
    Bytes,
    Control(u8),
}

/// Atoms (3.2.2.3.1) and control tokens.
fn tokens(mut bytes: &[u8]) -> Option<Vec<Token>> {
    let mut tokens = Vec::new();
    while let [first, rest @ ..] = bytes {
        let (length, is_number, rest) = match (*first, rest) {
            (0x80..=0xBF, _) => (usize::from(first & 0x0F), first & 0x20 == 0, rest),
            (0xC0..=0xDF, [low, rest @ ..]) => {
                (u16::from_be_bytes([first & 0x07, *low]).into(), first & 0x10 == 0, rest)
            }
            // No answer to our calls needs a longer atom.
            (0xC0..=0xEF, _) => return None,
            (byte, _) => {
                let token =
                    if byte < 0x80 { Token::Number(byte.into()) } else { Token::Control(byte) };
                tokens.extend((byte != EMPTY).then_some(token));
                bytes = rest;
                continue;
            }
        };
        let (atom, rest) = rest.split_at_checked(length)?;
        let number = atom.iter().fold(0, |sum: u64, &byte| sum << 8 | u64::from(byte));
        tokens.push(if is_number { Token::Number(number) } else { Token::Bytes });
        bytes = rest;
    }
    Some(tokens)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(tokens: &str) -> Option<Answer> {
        let tokens = hex::decode(tokens.replace(' ', "")).unwrap();
        Answer::decode(&*packet(0x1004, Session::default(), &tokens))
    }

    #[test]
    fn a_psid_is_taken_as_labels_print_it_and_never_repeated() {
        let psid = Psid::parse(" 01234567-89ABCDEF 01234567-89abcdef\r\n").unwrap();
        assert_eq!(psid.reveal(), "0123456789ABCDEF0123456789abcdef");
        for wrong in ["", "0123456789ABCDEF0123456789ABCDE", "0123456789ABCDEF0123456789ABCDé"] {
            assert!(!Psid::parse(wrong).err().unwrap().to_string().contains("0123"));
        }
    }

    #[test]
    fn session_numbers_come_in_atoms_of_any_width() {
        let sync = "f8 a800000000000000ff a8000000000000ff03 f0";
        for (numbers, drive) in [("8141 05", 5), ("8400000041 ff 8400001001", 0x1001)] {
            let ended = Answer::Ended(Status::SUCCESS, Some(Session { drive, host: 0x41 }));
            assert_eq!(answer(&format!("{sync} {numbers} f1 f9 f0000000f1")), Some(ended));
        }
        let refused = Answer::Ended(Status::LOCKED_OUT, None);
        assert_eq!(answer(&format!("{sync} f1 f9 f0120000f1")), Some(refused));
    }

    #[test]
    fn only_a_status_list_is_a_result() {
        assert_eq!(answer("f0f1 f9 f0000000f1 fa"), Some(Answer::Ended(Status::SUCCESS, None)));
        for tokens in ["", "fa", "f0f1 f9", "a3 f9f000", "f9 f0 84 00", "e2000001 00"] {
            assert_eq!(answer(tokens), None, "{tokens}");
        }
        let mut pending = [0; 20];
        pending[11] = 1;
        assert_eq!(Answer::decode(&pending), Some(Answer::Pending));
    }
}
