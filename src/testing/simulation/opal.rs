//! The Opal part of the NVMe and SAS drive models: a session with the PSID, and Revert.
//!
//! It shares no code with `wire::opal`, so that a mistake there does not cancel out.

pub const PSID: &str = "0123456789ABCDEFGHIJKLMNOPQRSTUV";

const SESSION_MANAGER: &[u8] = b"\xF8\xA8\0\0\0\0\0\0\0\xFF\xA8\0\0\0\0\0\0\xFF";
const ADMIN_SP: &[u8] = b"\xA8\0\0\x02\x05\0\0\0\x01";
const PSID_AUTHORITY: &[u8] = b"\xA8\0\0\0\x09\0\x01\xFF\x01";
const REVERT: &[u8] = b"\xA8\0\0\0\x06\0\0\x02\x02";
const END_OF_CALL: &[u8] = b"\xF1\xF9\xF0\0\0\0\xF1";
const OWN_SESSION: [u8; 4] = [0, 0, 0x10, 0x01];
const MOST_TRIES: u32 = 3;

/// Its traits are words:
///
/// - `enterprise`: it has TCG Enterprise in place of Opal. `block-sid`: the firmware has sent that.
/// - `denies-revert`: Revert fails. `stays-locked`: it succeeds, and changes nothing.
/// - `loses-answer`: the answer to Revert is lost.
pub struct Opal {
    words: Vec<String>,
    /// Every packet that arrived, in hexadecimal and without its padding.
    pub packets: Vec<String>,
    /// How often a PSID was given.
    pub tries: u32,
    /// The drive's number and the host's, as a packet carries them.
    pub session: Option<Vec<u8>>,
    /// What the next receives get, the last first. `None` is lost on its way.
    answers: Vec<Option<Vec<u8>>>,
}

fn number(bytes: &[u8]) -> usize {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
}

impl Opal {
    pub const COM_ID: u16 = 0x1004;

    pub fn new(words: &str) -> Self {
        let words = words.split_whitespace().map(String::from).collect();
        Self { words, packets: Vec::new(), tries: 0, session: None, answers: Vec::new() }
    }

    fn has(&self, word: &str) -> bool {
        self.words.iter().any(|own| own == word)
    }

    /// Level 0 Discovery, with these flags in its Locking feature.
    pub fn discovery(&self, locking: u8) -> Vec<u8> {
        let feature = |code: u16, body: &[u8]| {
            let mut feature = [&code.to_be_bytes(), &[0x10, 16], body].concat();
            feature.resize(20, 0);
            feature
        };
        let class = if self.has("enterprise") { 0x0100 } else { 0x0203 };
        let mut header = vec![0, 0, 0, 124, 0, 0, 0, 1];
        header.resize(48, 0);
        let features = [
            feature(0x0001, &[0x11]),
            feature(0x0002, &[locking]),
            feature(class, &[&Self::COM_ID.to_be_bytes()[..], &[0, 1]].concat()),
            feature(0x0402, &[u8::from(self.has("block-sid")) << 1]),
        ];
        [header, features.concat()].concat()
    }

    /// Says whether the packet has unlocked the drive. `None` if it is malformed.
    pub fn take(&mut self, packet: &[u8]) -> Option<bool> {
        let [outer, middle, inner] = [16, 40, 52].map(|at| number(&packet[at..at + 4]));
        let is_framed = outer == middle + 24 && middle == inner.next_multiple_of(4) + 12;
        if !is_framed || packet[4..6] != Self::COM_ID.to_be_bytes() {
            return None;
        }
        self.packets.push(packet[..20 + outer].iter().map(|byte| format!("{byte:02x}")).collect());
        let tokens = &packet[56..56 + inner];
        let is_in_session = self.session.as_deref() == Some(&packet[20..28]);
        let is_revert =
            is_in_session && tokens == [b"\xF8", ADMIN_SP, REVERT, b"\xF0", END_OF_CALL].concat();
        let reverts = is_revert && !self.has("denies-revert");
        let result =
            |values: &[u8], status| [values, &[0xF1, 0xF9, 0xF0, status, 0, 0, 0xF1]].concat();
        let answer = match tokens.strip_prefix(SESSION_MANAGER) {
            // Properties, which some hosts ask for first.
            Some([0x01, ..]) => result(&[SESSION_MANAGER, b"\x01\xF0\xF0\xF1"].concat(), 0),
            Some([0x02, 0xF0, 0x81, host, arguments @ ..]) => {
                let status = self.start_session(*host, arguments);
                let values = [SESSION_MANAGER, &[0x03, 0xF0, 0x81, *host, 0x84], &OWN_SESSION];
                result(&values.concat(), status)
            }
            None if is_revert => result(b"\xF0", if reverts { 0 } else { 0x3F }),
            None if is_in_session && tokens == b"\xFA" => tokens.to_vec(),
            _ => return None,
        };
        self.session.take_if(|_| reverts || tokens == b"\xFA");
        let padded = answer.len().next_multiple_of(4);
        let mut framed = [&packet[..56], &answer].concat();
        for (at, length) in [(16, padded + 36), (40, padded + 12), (52, answer.len())] {
            framed[at..at + 4].copy_from_slice(&(length as u32).to_be_bytes());
        }
        // The first receive is told that the answer is outstanding.
        let not_yet = [&packet[..8], &[0, 0, 0, 1]].concat();
        let is_lost = is_revert && self.has("loses-answer");
        self.answers = vec![(!is_lost).then_some(framed), Some(not_yet)];
        Some(reverts && !self.has("stays-locked"))
    }

    /// Gives the status.
    fn start_session(&mut self, host: u8, arguments: &[u8]) -> u8 {
        let challenge = [b"\xF2\0\xD0\x20", PSID.as_bytes(), b"\xF3"].concat();
        let right =
            [ADMIN_SP, b"\x01", &challenge, b"\xF2\x03", PSID_AUTHORITY, b"\xF3", END_OF_CALL];
        self.tries += 1;
        if self.tries > MOST_TRIES {
            return 0x12;
        }
        let is_right = arguments == right.concat();
        self.session = is_right.then(|| [OWN_SESSION, [0, 0, 0, host]].concat());
        u8::from(!is_right)
    }

    pub fn answer(&mut self) -> Option<Vec<u8>> {
        self.answers.pop().unwrap_or(Some(Vec::new()))
    }
}
