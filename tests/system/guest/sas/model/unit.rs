//! One logical unit: its medium, its state and its commands.

use std::ops::Range;

use super::super::opal::Opal;
use super::pages;
use super::spec::{Flaw, LONGEST_TRANSFER, Spec, State, Unwritten};

/// How many polls an erase takes.
const POLLS: u16 = 4;

type Sense = [u8; 3];
const INVALID_FIELD: Sense = [5, 0x24, 0];
const INVALID_PARAMETER: Sense = [5, 0x26, 0];

/// Any ending but GOOD.
#[derive(Debug)]
pub struct Refusal {
    pub status: u8,
    pub sense: Vec<u8>,
}

pub struct Unit {
    pub spec: Spec,
    pub state: State,
    pub medium: Vec<u8>,
    pub visible: usize,
    /// While this is set, polls bring an erase no closer to its end.
    pub held: bool,
    /// Every MODE SELECT, FORMAT UNIT and SANITIZE that it got, with its parameters.
    pub changes: Vec<(Vec<u8>, Vec<u8>)>,
    pub opal: Opal,
    /// The capacity at its last format, unless that was cut short.
    formatted: Option<usize>,
    unwritten: Vec<bool>,
    attention: Option<Sense>,
    /// Stands for the encryption key.
    noise: fastrand::Rng,
}

fn number(bytes: &[u8]) -> usize {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
}

impl Unit {
    pub fn new(spec: Spec) -> Self {
        Self {
            state: spec.state,
            medium: spec.contents(),
            visible: spec.sectors - spec.hidden,
            held: false,
            changes: Vec::new(),
            opal: Opal::new(""),
            formatted: (spec.state != State::FormatCorrupt).then_some(spec.sectors - spec.hidden),
            unwritten: vec![false; spec.sectors],
            attention: Some([6, 0x29, 0]),
            noise: fastrand::Rng::with_seed(1),
            spec,
        }
    }

    pub fn execute(&mut self, cdb: &[u8], data: &[u8]) -> Result<Vec<u8>, Refusal> {
        if matches!(cdb[0], 0x00 | 0x03) {
            self.advance();
        }
        let answer = match (cdb[0], cdb[1] & 1) {
            (0x12, 0) => Some(pages::inquiry(&self.spec)),
            (0x12, _) => pages::vital(&self.spec, cdb[2]),
            (0x03, _) => Some(self.sense(self.obstacle(0x00).unwrap_or_default(), None)),
            _ => {
                if self.state == State::Reserved {
                    return Err(Refusal { status: 0x18, sense: Vec::new() });
                }
                if let Some(sense) = self.attention.take().or(self.obstacle(cdb[0])) {
                    return Err(self.refuse(sense, None));
                }
                self.run(cdb, data)?
            }
        };
        answer.ok_or_else(|| self.refuse(INVALID_FIELD, None))
    }

    /// What the present state has against a command.
    fn obstacle(&self, opcode: u8) -> Option<Sense> {
        let uses_medium = matches!(opcode, 0x00 | 0x28 | 0x2A | 0x88 | 0x8A | 0x35);
        let is_sizing = matches!(opcode, 0x25 | 0x9E);
        match self.state {
            State::Erasing { action: 0, .. } => Some([2, 0x04, 0x04]),
            State::Erasing { .. } => Some([2, 0x04, 0x1B]),
            State::SanitizeFailed { .. } if !matches!(opcode, 0x48 | 0xA3) => Some([3, 0x31, 0x03]),
            State::FormatCorrupt if uses_medium || is_sizing => Some([3, 0x31, 0x00]),
            State::Stopped if uses_medium || is_sizing => Some([2, 0x04, 0x02]),
            State::Locked if matches!(opcode, 0x28 | 0x2A | 0x88 | 0x8A | 0x04 | 0x48) => {
                Some([7, 0x20, 0x02])
            }
            _ => None,
        }
    }

    fn run(&mut self, cdb: &[u8], data: &[u8]) -> Result<Option<Vec<u8>>, Refusal> {
        let spec = &self.spec;
        let done = match cdb[0] {
            0x00 | 0x35 => Ok(()),
            0x1A | 0x5A => return Ok(pages::mode(spec, self.visible, cdb)),
            0x25 => return Ok(Some(pages::capacity(spec, self.visible, false))),
            0x9E if cdb[1] == 0x10 => return Ok(Some(pages::capacity(spec, self.visible, true))),
            0x4D => return Ok(pages::log(spec, cdb[2] & 0x3F, cdb[3])),
            0xA3 if cdb[1] == 0x0C => return Ok(pages::support(spec, cdb)),
            0xA2 | 0xB5 if cdb[1] == 1 && cdb[4] == 0x80 => return Ok(self.security(cdb, data)),
            0xB7 => return Ok(Some(pages::defects())),
            0x28 | 0x2A => return self.transfer(number(&cdb[2..6]), number(&cdb[7..9]), data),
            0x88 | 0x8A => return self.transfer(number(&cdb[2..10]), number(&cdb[10..14]), data),
            0x1B => {
                if self.state == State::Stopped {
                    self.state = State::Ready;
                }
                Ok(())
            }
            0x04 | 0x48 | 0x55 => {
                let length = if cdb[0] == 0x04 { 6 } else { 10 };
                self.changes.push((cdb[..length].to_vec(), data.to_vec()));
                match cdb[0] {
                    0x04 => self.format(cdb, data),
                    0x48 => self.sanitize(cdb, data),
                    _ => self.select(data),
                }
            }
            _ => Err([5, 0x20, 0]),
        };
        done.map(|()| Some(Vec::new())).map_err(|sense| self.refuse(sense, None))
    }

    /// SECURITY PROTOCOL IN and OUT. A revert leaves the data.
    fn security(&mut self, cdb: &[u8], data: &[u8]) -> Option<Vec<u8>> {
        let (com_id, bytes) = (number(&cdb[2..4]) as u16, 512 * number(&cdb[6..10]));
        let locking = if self.state == State::Locked { 0x0F } else { 0x09 };
        let mut answer = match (cdb[0], com_id) {
            (0xA2, 1) => self.opal.discovery(locking),
            (0xA2, Opal::COM_ID) => self.opal.answer()?,
            (0xB5, Opal::COM_ID) if data.len() == bytes => {
                if self.opal.take(data)? {
                    self.state = State::Ready;
                }
                return Some(Vec::new());
            }
            _ => return None,
        };
        answer.resize(bytes, 0);
        Some(answer)
    }

    /// A write if there is `data`, else a read.
    fn transfer(
        &mut self,
        lba: usize,
        count: usize,
        data: &[u8],
    ) -> Result<Option<Vec<u8>>, Refusal> {
        let (sectors, size) = (lba..lba + count, self.spec.sector_size);
        if sectors.end > self.visible {
            return Err(self.refuse([5, 0x21, 0], None));
        }
        if count > LONGEST_TRANSFER || ![0, count * size].contains(&data.len()) {
            return Ok(None);
        }
        for lba in sectors.clone() {
            let is_unwritten = self.unwritten[lba] && data.is_empty();
            let sense = match self.spec.unwritten {
                _ if self.spec.dead.contains(&lba) => {
                    [3, if data.is_empty() { 0x11 } else { 0x0C }, 0]
                }
                Unwritten::WriteRequired if is_unwritten => [3, 0x11, 0x15],
                Unwritten::MediumError if is_unwritten => [3, 0x10, 0],
                Unwritten::GuardError if is_unwritten => [0xB, 0x10, 1],
                _ => continue,
            };
            return Err(self.refuse(sense, Some(lba)));
        }
        let bytes = &mut self.medium[lba * size..sectors.end * size];
        if data.is_empty() {
            return Ok(Some(bytes.to_vec()));
        }
        bytes.copy_from_slice(data);
        self.unwritten[sectors].fill(false);
        Ok(Some(Vec::new()))
    }

    /// MODE SELECT (10), which may change the capacity and nothing else.
    fn select(&mut self, list: &[u8]) -> Result<(), Sense> {
        let (count, size) = match list.get(6..8).map(number) {
            Some(8) => (&list[8..12], &list[13..16]),
            Some(16) => (&list[8..16], &list[20..24]),
            _ => return Err(INVALID_PARAMETER),
        };
        let sectors =
            if count.iter().all(|&byte| byte == 0xFF) { self.spec.sectors } else { number(count) };
        let is_valid = (1..=self.spec.sectors).contains(&sectors) && list[..2] == [0, 0];
        if !is_valid || number(size) != self.spec.sector_size {
            return Err(INVALID_PARAMETER);
        }
        if sectors != self.visible && self.spec.flaw != Some(Flaw::KeepsCapacity) {
            (self.visible, self.attention) = (sectors, Some([6, 0x2A, 0x09]));
            if self.spec.flaw == Some(Flaw::ResizingCorrupts) {
                let fits = self.formatted == Some(sectors);
                self.state = if fits { State::Ready } else { State::FormatCorrupt };
            }
        }
        Ok(())
    }

    fn format(&mut self, cdb: &[u8], list: &[u8]) -> Result<(), Sense> {
        let is_fast = cdb[4] & 3 != 0;
        if is_fast || (cdb[1] & 0x10 != 0) == list.is_empty() {
            return Err(INVALID_FIELD);
        }
        self.spec.protection = match (cdb[1] >> 6, list.first().map_or(0, |usage| usage & 7)) {
            (0, 0) => 0,
            (2, 0) => 1,
            (3, usage @ 0..=1) => 2 + usage,
            _ => return Err(INVALID_PARAMETER),
        };
        self.start(0, false, list.get(1).is_some_and(|flags| flags & 2 != 0))
    }

    fn sanitize(&mut self, cdb: &[u8], list: &[u8]) -> Result<(), Sense> {
        let (action, may_exit) = (cdb[1] & 0x1F, cdb[1] & 0x20 != 0);
        let is_stuck = self.state == State::SanitizeFailed { may_exit: false };
        let is_restricted = is_stuck || self.spec.flaw == Some(Flaw::RestrictedOnly);
        if action == 0x1F && !is_stuck {
            if matches!(self.state, State::SanitizeFailed { .. }) {
                self.state = State::Ready;
            }
            return Ok(());
        }
        let has_its_list = number(&cdb[7..9]) == list.len() && (action == 1) != list.is_empty();
        if !self.spec.actions.contains(&action) || may_exit && is_restricted || !has_its_list {
            return Err(INVALID_FIELD);
        }
        // The model writes only zeros, in at least one pass.
        if let [passes, _, high, low, pattern @ ..] = list
            && (passes & 0x1F == 0
                || number(&[*high, *low]) != pattern.len()
                || number(pattern) != 0)
        {
            return Err(INVALID_PARAMETER);
        }
        self.start(action, may_exit, cdb[1] & 0x80 != 0)
    }

    fn start(&mut self, action: u8, may_exit: bool, returns_at_once: bool) -> Result<(), Sense> {
        self.state = State::Erasing { action, may_exit, polls: 0 };
        if returns_at_once {
            return Ok(());
        }
        self.finish(action, may_exit);
        self.obstacle(0x00).map_or(Ok(()), Err)
    }

    fn advance(&mut self) {
        match &mut self.state {
            _ if self.held => {}
            State::Erasing { polls, .. } if *polls + 1 < POLLS => *polls += 1,
            &mut State::Erasing { action, may_exit, .. } => self.finish(action, may_exit),
            _ => {}
        }
    }

    fn finish(&mut self, action: u8, may_exit: bool) {
        // A format leaves hidden capacity alone. SANITIZE does not.
        let reach = if action == 0 { self.visible } else { self.spec.sectors };
        let erased: Range<usize> = match self.spec.flaw {
            Some(Flaw::ErasesNothing) => 0..0,
            Some(Flaw::ErasesHalf | Flaw::FailsHalfway) => 0..reach / 2,
            _ => 0..reach,
        };
        let bytes = &mut self.medium[..erased.end * self.spec.sector_size];
        match action {
            0 => bytes.fill(self.spec.format_fill),
            3 => self.noise.fill(bytes),
            _ => bytes.fill(0),
        }
        self.unwritten[erased].fill(action >= 2);
        self.state = match (self.spec.flaw, action) {
            (Some(Flaw::FailsHalfway), 0) => State::FormatCorrupt,
            (Some(Flaw::FailsHalfway), _) => State::SanitizeFailed { may_exit },
            _ => State::Ready,
        };
        if action == 0 {
            self.formatted = (self.state == State::Ready).then_some(self.visible);
        }
    }

    fn refuse(&self, sense: Sense, lba: Option<usize>) -> Refusal {
        Refusal { status: 2, sense: self.sense(sense, lba) }
    }

    fn sense(&self, [key, code, qualifier]: Sense, lba: Option<usize>) -> Vec<u8> {
        let progress = match (self.state, code) {
            (State::Erasing { polls, .. }, 0x04) => [0x80, (polls * (256 / POLLS)) as u8, 0],
            _ => [0; 3],
        };
        let (valid, address) =
            (u8::from(lba.is_some()) << 7, (lba.unwrap_or(0) as u64).to_be_bytes());
        if self.spec.descriptor_sense {
            let header = [0x72, key, code, qualifier, 0, 0, 0, 20, 0, 10, valid, 0];
            return [&header[..], &address, &[2, 6, 0, 0], &progress, &[0]].concat();
        }
        let codes = [10, 0, 0, 0, 0, code, qualifier, 0];
        [&[0x70 | valid, 0, key], &address[4..], &codes, &progress].concat()
    }
}
