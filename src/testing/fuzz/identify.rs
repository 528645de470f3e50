//! What a drive says about itself, and all that is built from that.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::harness::{Harness, take};
use crate::drive::ata::{Drive, Link, Traits, decode_capture};
use crate::drive::{CommandRecord, Disk};
use crate::emulate::ata::{Profile, Settings, in_memory};
use crate::job::disk_key;
use crate::sanitize::ata::Survey;
use crate::store::{Blocks, Contents, Memory, Progress, Store, Zeroing};
use crate::wire::ata::{BLOCK, Command, Dco, Identify, Registers, seal};
use crate::wire::locking::Locking;
use crate::wire::scsi::{Inquiry, pages};

pub const SURVEY: Harness = Harness { run: survey, seeds: answers };
pub const CAPTURE: Harness = Harness { run: capture, seeds: captures };

/// A drive with fixed answers and no medium.
struct Parrot {
    traits: Traits,
    store: Arc<Memory>,
    identify: [u8; BLOCK],
    dco: [u8; BLOCK],
    native_last_lba: u64,
}

impl Parrot {
    /// Checksums are mended unless the input asks otherwise, or few inputs would get past them.
    fn from_input(mut input: &[u8]) -> Option<Self> {
        let ([keep_sums], native) = (take(&mut input)?, take(&mut input)?);
        let (mut identify, mut dco) = (take(&mut input)?, take(&mut input)?);
        if keep_sums & 1 == 0 {
            seal(&mut identify);
            seal(&mut dco);
        }
        let store = Memory::new(Vec::new());
        let traits = Traits {
            is_evidence: false,
            origin: store.origin().clone(),
            emulated: false,
            profile: None,
            bridge: None,
            format_unit: false,
            ragged_size: None,
        };
        Some(Self {
            traits,
            store,
            identify,
            dco,
            native_last_lba: u64::from_le_bytes(native) >> 16,
        })
    }
}

fn no_medium() -> io::Result<()> {
    panic!("a survey touched the medium")
}

impl Blocks for Parrot {
    fn size(&self) -> u64 {
        0
    }

    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<()> {
        no_medium()
    }

    fn read_back(&self, _: &mut [u8], _: u64) -> io::Result<()> {
        no_medium()
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        no_medium()
    }

    fn write_zeroes(&self, _: Range<u64>, _: Zeroing) -> io::Result<()> {
        no_medium()
    }

    fn flush(&self) -> io::Result<()> {
        no_medium()
    }
}

impl Drive for Parrot {
    fn traits(&self) -> &Traits {
        &self.traits
    }

    fn execute(&self, command: &Command, data: &mut [u8], _: Duration) -> io::Result<Registers> {
        match command {
            Command::Identify => data.copy_from_slice(&self.identify),
            Command::DcoIdentify => data.copy_from_slice(&self.dco),
            Command::ReadNativeMax(_) | Command::AmacGetNative => {}
            _ => panic!("a survey sent {command:?}"),
        }
        Ok(Registers { lba: self.native_last_lba & command.width().max_lba(), ..Registers::OK })
    }

    fn location(&self) -> String {
        self.traits().origin.location.clone()
    }

    fn take_repairs(&self) -> Vec<CommandRecord> {
        Vec::new()
    }

    fn returns_wide_registers(&self) -> bool {
        true
    }

    fn locking(&self) -> Option<Locking> {
        None
    }

    fn store(&self) -> &dyn Store {
        &*self.store
    }

    fn overwrite(&self, _: Range<u64>, _: Contents<'_>, _: Progress<'_>) -> io::Result<()> {
        no_medium()
    }
}

fn survey(input: &[u8]) -> Option<()> {
    let drive = Parrot::from_input(input)?;
    if let Some(dco) = Dco::decode(&drive.dco) {
        assert_eq!(Dco::decode(&dco.encode()), Some(dco));
    }
    let found = Survey::take(&mut Link::new(&drive)).ok()?;
    let sized = found.disk.native_sectors.and(found.disk.factory_sectors).is_some();
    assert_eq!(sized, found.unknowns.is_empty());
    assert!(found.largest() >= found.disk.visible_sectors);
    check_disk(&found.disk);
    check_pages(&found.identify);
    Some(())
}

pub fn check_disk(disk: &Disk) {
    let sizes = [Some(disk.visible_sectors), disk.native_sectors, disk.factory_sectors];
    assert!(sizes.iter().flatten().is_sorted(), "{sizes:?}");
    assert!(disk.sector_size <= disk.physical_sector_size);
    assert_eq!(serde_json::from_slice::<Disk>(&serde_json::to_vec(disk).unwrap()).unwrap(), *disk);
    assert!(disk_key(disk).chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)));
    // The serial as it is shown is the serial that confirms.
    disk.confirm(&crate::base::text::printable(&disk.serial)).unwrap();
}

fn check_pages(identify: &Identify) {
    let standard = pages::inquiry(identify);
    assert_eq!(standard.len(), usize::from(standard[4]) + 5);
    assert!(standard[8..36].iter().all(|byte| (b' '..=b'~').contains(byte)));
    assert!(Inquiry::decode(&standard).unwrap().names_ata());
    for &code in &pages::vital(0, identify).unwrap()[4..] {
        let page = pages::vital(code, identify).unwrap();
        let stated = usize::from(u16::from_be_bytes([page[2], page[3]]));
        assert_eq!((page[1], page.len()), (code, 4 + stated));
    }
    let short = pages::capacity_10(identify.sectors(), identify);
    let long = pages::capacity_16(identify.sectors(), identify);
    assert!(short == long[4..12] || short[..4] == [0xFF; 4]);
    assert!(long[13] <= 0x0F, "the exponent spills out of its field");
}

fn answers() -> Vec<Vec<u8>> {
    let hiding = |profile| Settings { profile, hpa: 8, dco: 8, ..Settings::default() };
    let amac = Settings { amac: 2, sector_size: Some(4096), ..Settings::default() };
    let answers_of = |settings| {
        let drive = in_memory(Memory::new(vec![0; 64 << 10]), &settings).unwrap();
        let mut link = Link::new(&*drive);
        let identify = link.identify().unwrap();
        let native = link.require(identify.native_max_query()).unwrap().lba << 16;
        let dco = link.fetch(Command::DcoIdentify).unwrap_or([0; BLOCK]);
        [&[0], &native.to_le_bytes()[..], identify.as_bytes(), &dco].concat()
    };
    [hiding(Profile::Generic), hiding(Profile::Dk23ea), amac].map(answers_of).into()
}

fn capture(bytes: &[u8]) -> Option<()> {
    let read = |bytes: &[u8]| decode_capture(bytes, String::new()).ok();
    let disk = read(bytes)?;
    check_disk(&disk);
    if let Ok(block) = bytes.try_into() {
        let text = Identify::decode(block).unwrap().to_hdparm_text().join("\n");
        assert_eq!(read(text.as_bytes()), Some(disk));
    }
    Some(())
}

fn captures() -> Vec<Vec<u8>> {
    let mut block = Parrot::from_input(&answers()[0]).unwrap().identify;
    // Without the signature, no checksum stands in a mutation's way.
    block[510] = 0;
    let lines = Identify::decode(&block).unwrap().to_hdparm_text();
    let text = format!("\r\n/dev/sdz:\r\n{}\r\n", lines.join("\r\n"));
    let wide = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    vec![block.into(), text.into(), wide]
}
