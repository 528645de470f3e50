//! What kind of drive the model is.

/// In sectors. It is no power of two, so that a host must really heed it.
pub const LONGEST_TRANSFER: usize = 200;

/// What a read gets from a sector that was not written since a block erase or a key change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unwritten {
    Data,
    /// WRITE AFTER SANITIZE REQUIRED, as its Block Device Characteristics page announces.
    WriteRequired,
    /// An error like that of a bad sector, which that page announces too.
    MediumError,
    /// A mismatch of protection information, unannounced.
    GuardError,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// It reports an erase as done, and changes nothing.
    ErasesNothing,
    ErasesHalf,
    /// It erases half, and reports the failure.
    FailsHalfway,
    /// It takes a MODE SELECT, and keeps its capacity.
    KeepsCapacity,
    /// A new capacity is usable only after a format.
    ResizingCorrupts,
    /// It turns down a SANITIZE that allows an exit from failure.
    RestrictedOnly,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Ready,
    Stopped,
    Locked,
    Reserved,
    FormatCorrupt,
    SanitizeFailed {
        may_exit: bool,
    },
    /// `action` is that of SANITIZE, or 0 for a format. Each poll brings it a step closer to its end.
    Erasing {
        action: u8,
        may_exit: bool,
        polls: u16,
    },
}

#[derive(Clone, Debug)]
pub struct Spec {
    pub vendor: &'static str,
    pub product: &'static str,
    pub serial: String,
    pub sector_size: usize,
    pub sectors: usize,
    /// How many of them MODE SELECT has hidden.
    pub hidden: usize,
    /// Its default block descriptor gives the full capacity, which the standard does not ask.
    pub tells_full_capacity: bool,
    pub spins: bool,
    /// The service actions of SANITIZE that it has.
    pub actions: Vec<u8>,
    pub protection: u8,
    pub unwritten: Unwritten,
    /// What a format writes.
    pub format_fill: u8,
    /// These sectors can be neither read nor written.
    pub dead: Vec<usize>,
    pub descriptor_sense: bool,
    pub flaw: Option<Flaw>,
    pub state: State,
}

impl Spec {
    /// A healthy hard disk that has every kind of SANITIZE but the block erase.
    pub fn new(serial: &str, sectors: usize) -> Self {
        Self {
            vendor: "TESTING",
            product: "SAS MODEL",
            serial: serial.into(),
            sector_size: 512,
            sectors,
            hidden: 0,
            tells_full_capacity: false,
            spins: true,
            actions: vec![1, 3],
            protection: 0,
            unwritten: Unwritten::Data,
            format_fill: 0,
            dead: Vec::new(),
            descriptor_sense: false,
            flaw: None,
            state: State::Ready,
        }
    }

    /// What the medium holds at first: every sector says whose it is, and which.
    pub fn contents(&self) -> Vec<u8> {
        let mut medium = vec![b'.'; self.sectors * self.sector_size];
        for (lba, sector) in medium.chunks_mut(self.sector_size).enumerate() {
            let mark = format!("CONFIDENTIAL {} {lba}", self.serial);
            sector[..mark.len()].copy_from_slice(mark.as_bytes());
        }
        medium
    }
}
