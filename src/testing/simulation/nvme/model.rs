//! An NVMe drive in memory, with the erases and the faults that QEMU's controller lacks.
//!
//! The simulator calls it directly, and `tests/nvme/tcp_drive.rs` puts it behind a real kernel.
//! It shares no code with `wire::nvme`, so that a mistake there does not cancel out.

use super::opal::Opal;

const INVALID_OPCODE: u16 = 0x001;
const INVALID_FIELD: u16 = 0x002;
const INVALID_NAMESPACE: u16 = 0x00B;
const SANITIZE_FAILED: u16 = 0x01C;
const SANITIZING: u16 = 0x01D;
const OUT_OF_RANGE: u16 = 0x080;
const ACCESS_DENIED: u16 = 0x286;
const DEALLOCATED: u16 = 0x287;
const ABORTED_BY_HOST: u16 = 0x371;

const BLOCK: usize = 512;
const ALL: u32 = u32::MAX;
const DULBE: u32 = 1 << 16;
const UNRESTRICTED: u32 = 1 << 3;
/// A Sanitize ends when its log has been read this often, so that nothing depends on a clock.
const POLLS_PER_SANITIZE: u32 = 2;

/// Dword 0 of the completion, or the status of a failure.
pub type Outcome = Result<u32, u16>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub admin: bool,
    pub opcode: u8,
    pub namespace: u32,
    /// Dwords 10 to 15.
    pub dwords: [u32; 6],
}

#[derive(Clone, Debug, PartialEq)]
pub struct Namespace {
    /// `h` if it is attached here, `e` if elsewhere, and `d` if it is detached.
    pub place: char,
    /// Each block's data, then its metadata.
    pub media: Vec<u8>,
    pub error_recovery: u32,
    deallocated: Vec<bool>,
}

#[derive(Clone, Copy, Default)]
struct SanitizeLog {
    state: u8,
    command: u32,
    unwritten: bool,
}

struct Running {
    command: u32,
    pattern: u32,
    polls: u32,
}

/// A drive is described by words. `name=value` sets a figure, and a bare word a trait:
///
/// - `namespaces=hhd`, `blocks`, `metadata`, `inline`, `protection`: what it holds.
/// - `oacs`, `fna`, `sanicap`, `unallocated`, `warnings`, `media-errors`: what it states.
/// - `ones`, `noise`: what an erase leaves, in place of zeros.
/// - `liar`, `spares-last-block`, `spares-metadata`: an erase that succeeds and keeps data.
/// - `fails`: a Sanitize fails. `ignores`: it is accepted and never run. `late-log`: the log
///   shows it late. `times-out`: the answer to an erase is lost.
/// - `earlier=DWORD`, `earlier-failed`: the Sanitize that the log starts with.
/// - `block-sid`, `locked`, `shadowed`, `dulbe`: how it was left.
/// - The words of [`Opal`]: how it takes a PSID revert.
/// - `attaches`: the first write makes someone attach the detached namespaces.
pub struct Drive {
    words: Vec<String>,
    pub namespaces: Vec<Namespace>,
    /// Every Format and Sanitize that arrived.
    pub erases: Vec<Request>,
    pub finished_sanitizes: u32,
    /// A running Sanitize makes no progress while this is set.
    pub stalled: bool,
    pub opal: Opal,
    log: SanitizeLog,
    running: Option<Running>,
    shut: bool,
    noise: u64,
}

fn put(buffer: &mut [u8], at: usize, bytes: &[u8]) {
    buffer[at..at + bytes.len()].copy_from_slice(bytes);
}

fn require(condition: bool, otherwise: u16) -> Result<(), u16> {
    if condition { Ok(()) } else { Err(otherwise) }
}

impl Drive {
    pub fn new(words: &str) -> Self {
        let mut drive = Self {
            words: words.split_whitespace().map(String::from).collect(),
            namespaces: Vec::new(),
            erases: Vec::new(),
            finished_sanitizes: 0,
            stalled: false,
            opal: Opal::new(words),
            log: SanitizeLog::default(),
            running: None,
            shut: false,
            noise: 1,
        };
        let (blocks, stride) = (drive.figure("blocks", 2048) as usize, drive.stride());
        let marked = |lba| format!("{:.<stride$}", format!("CONFIDENTIAL-MARKER {lba}"));
        let media = (0..blocks).map(marked).collect::<String>().into_bytes();
        let error_recovery = if drive.has("dulbe") { DULBE | 7 } else { 0 };
        let namespace = |place| Namespace {
            place,
            media: media.clone(),
            error_recovery,
            deallocated: vec![false; blocks],
        };
        drive.namespaces = drive.text("namespaces", "h").chars().map(namespace).collect();
        let command = drive.figure("earlier", 0);
        drive.shut = drive.has("earlier-failed");
        let state = if drive.shut { 3 } else { u8::from(command != 0) };
        drive.log = SanitizeLog { state, command, unwritten: false };
        drive
    }

    pub fn has(&self, word: &str) -> bool {
        self.words.iter().any(|own| own == word)
    }

    pub fn text<'a>(&'a self, name: &str, default: &'a str) -> &'a str {
        let value = |word: &'a String| word.strip_prefix(name)?.strip_prefix('=');
        self.words.iter().find_map(value).unwrap_or(default)
    }

    pub fn figure(&self, name: &str, default: u32) -> u32 {
        self.text(name, "").parse().unwrap_or(default)
    }

    /// The bytes of one block in `media`.
    pub fn stride(&self) -> usize {
        BLOCK + self.figure("metadata", 0) as usize
    }

    pub fn execute(&mut self, request: Request, data: &mut [u8], metadata: &mut [u8]) -> Outcome {
        if !request.admin {
            return self.transfer(request, data, metadata);
        }
        let [first, second, ..] = request.dwords;
        let mut answer = [0; 4096];
        match (request.opcode, first as u8) {
            (0x06, what) => self.identify(what, request.namespace, &mut answer)?,
            (0x02, 0x02) => self.health(&mut answer),
            (0x02, 0x81) if self.figure("sanicap", 7) & 7 != 0 => self.sanitize_log(&mut answer),
            (0x0A, 0x05) => return Ok(self.attached(request.namespace)?.error_recovery),
            (0x09, 0x05) => self.attached(request.namespace)?.error_recovery = second,
            (0x82, _) if first == 0x0100_0100 => self.discovery(&mut answer),
            (0x81 | 0x82, _) if first != 1 << 24 | u32::from(Opal::COM_ID) << 8 => {
                return Err(INVALID_FIELD);
            }
            (0x81 | 0x82, _) if second as usize != data.len() => return Err(INVALID_FIELD),
            (0x81, _) => return self.take_packet(data),
            (0x82, _) => put(&mut answer, 0, &self.opal.answer().ok_or(ABORTED_BY_HOST)?),
            (0x80 | 0x84, _) => return self.erase(request),
            (0x02 | 0x09 | 0x0A, _) => return Err(INVALID_FIELD),
            _ => return Err(INVALID_OPCODE),
        }
        data.iter_mut().zip(answer).for_each(|(to, from)| *to = from);
        Ok(0)
    }

    fn allocated(&mut self, identifier: u32) -> Result<&mut Namespace, u16> {
        self.namespaces.get_mut((identifier as usize).wrapping_sub(1)).ok_or(INVALID_NAMESPACE)
    }

    fn attached(&mut self, identifier: u32) -> Result<&mut Namespace, u16> {
        Some(self.allocated(identifier)?).filter(|it| it.place == 'h').ok_or(INVALID_NAMESPACE)
    }

    fn identify(&mut self, what: u8, identifier: u32, answer: &mut [u8]) -> Result<(), u16> {
        match what {
            0x00 if self.attached(identifier).is_err() => {}
            0x00 | 0x11 => self.identify_namespace(identifier, answer),
            0x01 => self.identify_controller(answer),
            0x02 | 0x10 => {
                let all = (1u32..).zip(&self.namespaces).skip(identifier as usize);
                let listed = all.filter(|(_, namespace)| what == 0x10 || namespace.place == 'h');
                for (index, (identifier, _)) in listed.enumerate() {
                    put(answer, 4 * index, &identifier.to_le_bytes());
                }
            }
            0x03 => put(answer, 0, &[&[1, 8, 0, 0], &self.eui(identifier)[..]].concat()),
            0x12 => match self.allocated(identifier)?.place {
                'h' => put(answer, 0, &[1, 0, 1, 0]),
                'e' => put(answer, 0, &[1, 0, 2, 0]),
                _ => {}
            },
            _ => return Err(INVALID_FIELD),
        }
        Ok(())
    }

    fn eui(&self, identifier: u32) -> [u8; 8] {
        let [_, _, high, low] = self.figure("port", 0).to_be_bytes();
        [2, 0, 0, 0, high, low, 0, identifier as u8]
    }

    fn identify_controller(&self, answer: &mut [u8]) {
        let serial = self.text("serial", "MODEL-1");
        put(answer, 4, format!("{serial:20}{:40}{:8}", "Emulated NVMe drive", "1.0").as_bytes());
        answer[76] = if self.namespaces.iter().any(|it| it.place == 'e') { 2 } else { 0 };
        put(answer, 80, &0x0001_0400u32.to_le_bytes());
        answer[256] = self.figure("oacs", 0b1011) as u8;
        let unallocated = u64::from(self.figure("unallocated", 0));
        let allocated: usize = self.namespaces.iter().map(|it| it.media.len()).sum();
        put(answer, 280, &(allocated as u64 + unallocated).to_le_bytes());
        put(answer, 296, &unallocated.to_le_bytes());
        put(answer, 328, &self.figure("sanicap", 7).to_le_bytes());
        answer[516] = self.namespaces.len() as u8;
        (answer[524], answer[525]) = (self.figure("fna", 0b100) as u8, 1);
    }

    /// Format 0 has 4,096-byte blocks, so that a Format which forgets the present one shows.
    fn identify_namespace(&self, identifier: u32, answer: &mut [u8]) {
        for at in [0, 8, 16] {
            put(answer, at, &self.figure("blocks", 2048).to_le_bytes());
        }
        let present = self.format_bits();
        put(answer, 24, &[0b100, 1, present as u8 & 0x1F, 3, 0x1F, (present >> 5) as u8]);
        put(answer, 120, &self.eui(identifier));
        put(answer, 128, &[0, 0, 12, 0, self.figure("metadata", 0) as u8, 0, 9, 0]);
    }

    /// The present format as a Format's dword 10 gives it.
    fn format_bits(&self) -> u32 {
        1 | u32::from(self.has("inline")) << 4 | self.figure("protection", 0) << 5
    }

    fn health(&self, answer: &mut [u8]) {
        put(answer, 0, &[self.figure("warnings", 0) as u8, 0x2C, 1, 100, 10, 3]);
        put(answer, 128, &1234u32.to_le_bytes());
        put(answer, 160, &self.figure("media-errors", 0).to_le_bytes());
    }

    fn discovery(&self, answer: &mut [u8]) {
        let locking = match (self.has("shadowed"), self.has("locked")) {
            (true, _) => 0x1F,
            (false, true) => 0x0F,
            (false, false) => 0x09,
        };
        put(answer, 0, &self.opal.discovery(locking));
    }

    /// A revert leaves the data, which is the worst that a drive can do.
    fn take_packet(&mut self, packet: &[u8]) -> Outcome {
        if self.opal.take(packet).ok_or(INVALID_FIELD)? {
            self.words.retain(|word| word != "locked" && word != "shadowed");
        }
        Ok(0)
    }

    fn sanitize_log(&mut self, answer: &mut [u8]) {
        let (delay, mut progress) = (2 * u32::from(self.has("late-log")), u16::MAX);
        if let Some(running) = &mut self.running {
            running.polls += u32::from(!self.stalled);
            let Running { command, pattern, polls } = *running;
            if polls >= POLLS_PER_SANITIZE + delay {
                self.finish_sanitize(command, pattern);
            } else if polls >= delay {
                self.log = SanitizeLog { state: 2, command, unwritten: false };
                progress = 0x4000;
            }
        }
        let SanitizeLog { state, command, unwritten } = self.log;
        put(answer, 0, &progress.to_le_bytes());
        put(answer, 2, &[state, unwritten.into()]);
        put(answer, 4, &command.to_le_bytes());
        put(answer, 8, &[[0xFF; 4], 120u32.to_le_bytes(), [0xFF; 4]].concat());
    }

    fn finish_sanitize(&mut self, command: u32, pattern: u32) {
        (self.running, self.shut) = (None, self.has("fails"));
        let state = if self.shut { 3 } else { 1 };
        self.log = SanitizeLog { state, command, unwritten: !self.shut };
        if !self.shut {
            self.finished_sanitizes += 1;
            let (pattern, deallocate) =
                ((command & 7 == 3).then_some(pattern), command >> 9 & 1 == 0);
            (0..self.namespaces.len()).for_each(|index| self.wipe(index, pattern, deallocate));
        }
    }

    fn erase(&mut self, request: Request) -> Outcome {
        self.erases.push(request);
        require(!self.has("block-sid"), INVALID_OPCODE)?;
        require(!self.has("locked") && !self.has("shadowed"), ACCESS_DENIED)?;
        require(self.running.is_none(), SANITIZING)?;
        if request.opcode == 0x80 { self.format(request) } else { self.sanitize(request) }?;
        if self.has("times-out") { Err(ABORTED_BY_HOST) } else { Ok(0) }
    }

    fn format(&mut self, request: Request) -> Result<(), u16> {
        let (command, fna) = (request.dwords[0], self.figure("fna", 0b100));
        let (erase, names_all) = (command >> 9 & 7, request.namespace == ALL);
        let is_offered = erase < 2 || erase == 2 && fna & 0b100 != 0;
        require(self.figure("oacs", 0b1011) & 2 != 0, INVALID_OPCODE)?;
        require(!self.shut, SANITIZE_FAILED)?;
        require(is_offered && command & !(7 << 9) == self.format_bits(), INVALID_FIELD)?;
        require(!names_all || fna & 0b1000 == 0, INVALID_FIELD)?;
        require(names_all || self.attached(request.namespace).is_ok(), INVALID_NAMESPACE)?;
        for index in 0..self.namespaces.len() {
            let is_named = index as u32 + 1 == request.namespace
                || names_all && self.namespaces[index].place == 'h';
            if erase != 0 && (is_named || fna & 0b11 != 0) {
                self.wipe(index, None, true);
            }
        }
        Ok(())
    }

    fn sanitize(&mut self, request: Request) -> Result<(), u16> {
        let ([command, pattern, ..], sanicap) = (request.dwords, self.figure("sanicap", 7));
        let is_restricted = self.shut && self.log.command & UNRESTRICTED == 0;
        let capability = match command & 7 {
            1 if is_restricted => return Err(SANITIZE_FAILED),
            1 => {
                self.shut = false;
                return Ok(());
            }
            2 => 0b010,
            3 => 0b100,
            4 => 0b001,
            _ => 0,
        };
        if sanicap & capability == 0 || command >> 9 & sanicap >> 29 & 1 != 0 {
            return Err(INVALID_FIELD);
        }
        if is_restricted && command & UNRESTRICTED != 0 {
            return Err(SANITIZE_FAILED);
        }
        if !self.has("ignores") {
            self.running = Some(Running { command, pattern, polls: 0 });
        }
        Ok(())
    }

    fn wipe(&mut self, index: usize, pattern: Option<u32>, deallocate: bool) {
        if self.has("liar") {
            return;
        }
        let (stride, blocks) = (self.stride(), self.namespaces[index].deallocated.len());
        let erased_blocks = blocks - usize::from(self.has("spares-last-block"));
        let erased_bytes = if self.has("spares-metadata") { BLOCK } else { stride };
        let is_noise = pattern.is_none() && self.has("noise");
        let fill = pattern.unwrap_or(if self.has("ones") { u32::MAX } else { 0 }).to_le_bytes();
        let namespace = &mut self.namespaces[index];
        namespace.deallocated[..erased_blocks].fill(deallocate && !is_noise);
        for block in namespace.media.chunks_mut(stride).take(erased_blocks) {
            for word in block[..erased_bytes].chunks_mut(4) {
                self.noise = self.noise.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
                let random = ((self.noise >> 32) as u32).to_le_bytes();
                word.copy_from_slice(if is_noise { &random } else { &fill });
            }
        }
    }

    fn transfer(&mut self, request: Request, data: &mut [u8], metadata: &mut [u8]) -> Outcome {
        let writes = request.opcode == 1;
        require(self.running.is_none(), SANITIZING)?;
        require(!self.shut, SANITIZE_FAILED)?;
        require(request.opcode <= 2, INVALID_OPCODE)?;
        let is_flush = request.opcode == 0;
        if is_flush || self.has("shadowed") && !writes {
            data.fill(0);
            return Ok(0);
        }
        require(!self.has("locked") && !self.has("shadowed"), ACCESS_DENIED)?;
        if writes && self.has("attaches") {
            self.namespaces.iter_mut().filter(|it| it.place == 'd').for_each(|it| it.place = 'h');
        }
        self.log.unwritten &= !writes;
        let (stride, apart) =
            (self.stride(), if self.has("inline") { 0 } else { self.stride() - BLOCK });
        let (first, count) =
            (request.dwords[0] as usize, (request.dwords[2] & 0xFFFF) as usize + 1);
        if (data.len(), metadata.len()) != (count * (stride - apart), count * apart) {
            return Err(INVALID_FIELD);
        }
        let namespace = self.attached(request.namespace)?;
        let deallocated =
            namespace.deallocated.get_mut(first..first + count).ok_or(OUT_OF_RANGE)?;
        if writes {
            deallocated.fill(false);
        } else if namespace.error_recovery & DULBE != 0 && deallocated.contains(&true) {
            return Err(DEALLOCATED);
        }
        for (index, block) in namespace.media.chunks_mut(stride).skip(first).take(count).enumerate()
        {
            let (head, tail) = block.split_at_mut(stride - apart);
            let data = &mut data[index * head.len()..][..head.len()];
            for (stored, sent) in [(head, data), (tail, &mut metadata[index * apart..][..apart])] {
                if writes { stored.copy_from_slice(sent) } else { sent.copy_from_slice(stored) }
            }
        }
        Ok(0)
    }
}
