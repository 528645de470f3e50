use std::ffi::OsString;
use std::sync::Arc;

use crate::base::{Error, Result, units};
use crate::cli::exit::Exit;
use crate::cli::flags::Formats;
use crate::cli::terminal::output;
use crate::emulate::ata::{self as emulated, Fault, Profile, Settings};
use crate::sanitize::OpenDisk;
use crate::store::{self, Access};

/// Make a raw image behave as an ATA drive, honest or faulty
#[derive(clap::Args)]
#[command(after_help = "\
The drive's lasting state goes in IMAGE.nullproof, and the data is left alone. Running this again
replaces every setting but keeps the passwords.

Faults:
  noop-erase            erases report success and write nothing
  skip-hpa              erases stop at the lasting HPA or AMAC limit
  skip=LBA+COUNT        erases spare these sectors
  fill=HEX              erases write this pattern of 1 to 64 bytes
  random-fill           erases write random bytes
  reset-mid-erase       a reset ends every erase half-way
  unreadable=LBA+COUNT  reads of these sectors fail
  reassigned=LBA+COUNT  these sectors start on the reassignment list
  no-native-max         the native max queries abort
  blocker-rejects       a write blocker fails all but reads and questions
  blocker-swallows      a write blocker drops those, and reports success

Examples:
  nullproof emulate disk.img --profile travelstar-5k100 --hpa 2048
  nullproof emulate disk.img --hpa 2048 --fault skip-hpa")]
pub struct Args {
    /// An existing raw image; its size is the factory capacity
    image: OsString,
    /// The drive to behave as
    #[arg(long, default_value = "generic")]
    profile: Profile,
    /// Bytes in a logical sector: 512, 1024, 2048 or 4096 [default: 512]
    #[arg(long, value_name = "N", value_parser = units::parse_bytes::<u32>)]
    sector_size: Option<u32>,
    /// Hide this many sectors, before any DCO area, in a host protected area
    #[arg(long, value_name = "SECTORS", default_value_t = 0)]
    hpa: u64,
    /// Hide the last sectors with a device configuration overlay
    #[arg(long, value_name = "SECTORS", default_value_t = 0)]
    dco: u64,
    /// Like --hpa, on a generic drive that has an accessible max address instead
    #[arg(long, value_name = "SECTORS", default_value_t = 0)]
    amac: u64,
    /// Freeze security whenever the drive is opened, as boot firmware does
    #[arg(long)]
    frozen: bool,
    /// Make the drive lie or fail; may be repeated
    #[arg(long = "fault", value_name = "FAULT")]
    faults: Vec<Fault>,
    #[command(flatten)]
    formats: Formats,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let Self { image, profile, sector_size, hpa, dco, amac, frozen, faults, formats } = self;
        let format = formats.of_only(&image)?;
        let settings = Settings { profile, sector_size, hpa, dco, amac, frozen, faults };
        // Opening a device for writing has effects of its own, such as a probe by udev.
        if std::fs::metadata(&image).is_ok_and(|metadata| !metadata.is_file()) {
            return Err(Error::refused(
                format!("{} is not a raw image", image.display()),
                "name a regular file",
            ));
        }
        let store = store::open(&image, format, Access::Write)?;
        emulated::configure(Arc::clone(&store), &settings)?;
        let disk = OpenDisk::of_store(store, Access::Inspect)?.describe()?;
        output::line(format!(
            "{} is now a {profile} drive with serial {} and {} of {} bytes visible.",
            image.display(),
            disk.serial,
            units::sectors(disk.visible_sectors),
            disk.sector_size
        ));
        if disk.security.enabled {
            output::line(
                "It keeps its password; `nullproof ata IMAGE disable-password` removes it.",
            );
        }
        Ok(Exit::Passed)
    }
}
