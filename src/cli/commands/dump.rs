use std::ffi::OsString;
use std::path::PathBuf;

use crate::base::Result;
use crate::cli::exit::Exit;
use crate::cli::flags::{Formats, Global, Mapfile};
use crate::cli::terminal::progress::Progress;
use crate::cli::terminal::{output, prompt};
use crate::job::{self, Job, ReportStore};
use crate::sanitize::Unlock;
use crate::store::Access;
use crate::wire::ata::Credential;

const LINE_BYTES: usize = 16;

/// Show sectors as hexadecimal and text, those in a hidden area too
#[derive(clap::Args)]
#[command(after_help = "\
A line of `*` stands for lines that repeat the one before. Exits 4 if a sector cannot be read.

Examples:
  nullproof dump /dev/sdX --lba 0
  nullproof dump disk.img --lba 2048 --sectors 8")]
pub struct Args {
    /// An image, a block device or an NBD URI
    target: OsString,
    /// The first sector, counted from 0 as in reports
    #[arg(long, value_name = "N", value_parser = parse_count)]
    lba: u64,
    /// How many sectors
    #[arg(long, value_name = "N", default_value = "1", value_parser = parse_count)]
    sectors: u64,
    /// Remove a DCO, AMAC or SCSI capacity limit for good, to read what it hides
    #[arg(long)]
    restore_dco: bool,
    /// A file with the password of a locked drive
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// That password is the master password
    #[arg(long)]
    master: bool,
    #[command(flatten)]
    formats: Formats,
    #[command(flatten)]
    mapfile: Mapfile,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<Exit> {
        let password = self.password_file.as_deref().map(prompt::password_from).transpose()?;
        let credential = password.map(|password| Credential { password, master: self.master });
        let unlock = Unlock { credential, restore_dco: self.restore_dco };
        let disk =
            self.mapfile.open(&self.target, self.formats.of_only(&self.target)?, Access::Read)?;
        let (reports, progress) =
            (ReportStore::new(global.state()?), Progress::new(&self.target.to_string_lossy()));
        let job = Job { id: job::new_id()?, disk: &disk, reports: &reports, observer: &progress };
        let dump = job.dump(&unlock, self.lba, self.sectors);
        progress.finish();
        let dump = dump?;
        for (sector, lba) in dump.sectors.iter().zip(self.lba..) {
            match sector {
                Ok(bytes) => print_sector(bytes, lba, dump.sector_size),
                Err(error) => output::line(format!("LBA {lba} cannot be read: {error}")),
            }
        }
        dump.remarks.iter().for_each(output::note);
        Ok(if dump.sectors.iter().all(|it| it.is_ok()) { Exit::Passed } else { Exit::Inconclusive })
    }
}

/// Takes a number as our own messages print it, or in hexadecimal.
fn parse_count(text: &str) -> Result<u64, &'static str> {
    let digits = text.trim().replace([',', '_'], "").to_lowercase();
    let number = digits
        .strip_prefix("0x")
        .map_or_else(|| digits.parse(), |hex| u64::from_str_radix(hex, 16));
    number.map_err(|_| "give a whole number, such as 2048 or 0x800")
}

fn print_sector(bytes: &[u8], lba: u64, sector_size: u32) {
    output::line(format!("LBA {lba}"));
    let (mut previous, mut is_repeating) = (None, false);
    for (line, offset) in
        bytes.chunks(LINE_BYTES).zip((lba * u64::from(sector_size)..).step_by(LINE_BYTES))
    {
        let repeats = previous.replace(line) == Some(line);
        if !repeats {
            let hex: String = line.iter().map(|byte| format!("{byte:02x} ")).collect();
            let shown =
                |&byte: &u8| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '.' };
            output::line(format!(
                "{offset:012x}  {hex:<48}|{}|",
                String::from_iter(line.iter().map(shown))
            ));
        } else if !is_repeating {
            output::line("*");
        }
        is_repeating = repeats;
    }
}
