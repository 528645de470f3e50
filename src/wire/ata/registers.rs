/// What a drive answers to a command: its status bits (6.1), error bits (6.2) and outputs (9).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Registers {
    pub status: u8,
    pub error: u8,
    pub count: u16,
    /// The whole address: after a 28-bit command it includes bits 27:24.
    pub lba: u64,
}

impl Registers {
    const ERR: u8 = 0x01;
    const DRQ: u8 = 0x08;
    const DEVICE_FAULT: u8 = 0x20;
    const BUSY: u8 = 0x80;

    /// ICRC, in the error register.
    const DAMAGED: u8 = 0x80;

    pub const OK: Self = Self { status: 0x50, error: 0, count: 0, lba: 0 };
    /// ABRT.
    pub const ABORTED: Self = Self::failure(0x04);
    /// IDNF.
    pub const NOT_FOUND: Self = Self::failure(0x10);
    /// UNC.
    pub const UNCORRECTABLE: Self = Self::failure(0x40);

    const fn failure(error: u8) -> Self {
        Self { status: Self::OK.status | Self::ERR, error, count: 0, lba: 0 }
    }

    pub fn succeeded(&self) -> bool {
        self.status & (Self::ERR | Self::DRQ | Self::DEVICE_FAULT | Self::BUSY) == 0
    }

    /// Whether the drive turned the command down, as opposed to failing part-way.
    pub fn aborted(&self) -> bool {
        self.status & (Self::ERR | Self::DEVICE_FAULT) == Self::ERR
            && self.error == Self::ABORTED.error
    }

    /// Whether the data was damaged on the cable, which says nothing of the medium.
    pub fn damaged_in_transit(&self) -> bool {
        self.has_error(Self::DAMAGED)
    }

    /// Whether a sector holds data that the drive cannot correct. `lba` is then the first such.
    pub fn uncorrectable(&self) -> bool {
        self.has_error(Self::UNCORRECTABLE.error)
    }

    /// Whether a sector is missing from the medium, or lies past the drive's limit.
    pub fn not_found(&self) -> bool {
        self.has_error(Self::NOT_FOUND.error)
    }

    fn has_error(&self, bit: u8) -> bool {
        self.status & Self::ERR != 0 && self.error & bit != 0
    }
}

/// In words. A report's list of commands has the numbers.
impl std::fmt::Display for Registers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            _ if self.succeeded() => "no error",
            _ if self.status & Self::DEVICE_FAULT != 0 => "device fault",
            _ if self.status & Self::ERR == 0 => "command not finished",
            _ if self.damaged_in_transit() => "data damaged on the cable",
            _ if self.uncorrectable() => "uncorrectable data",
            _ if self.not_found() => "sector not found",
            _ if self.has_error(Self::ABORTED.error) => "command aborted",
            _ => "no reason given",
        })
    }
}
