use crate::base::{Result, units};
use crate::cli::commands::inspect;
use crate::cli::exit::Exit;
use crate::cli::terminal::{output, summary};
use crate::drive::Health;
use crate::drive::inventory::{self, Listed};
use crate::sanitize::OpenDisk;

const HEADING: [&str; 9] =
    ["DISK", "MODEL", "SERIAL", "SIZE", "HIDDEN", "PROTOCOL", "HEALTH", "SECURITY", "STATE"];

/// Show this machine's disks, their health, and whether they are in use
#[derive(clap::Args)]
pub struct Args {
    /// Print a JSON array
    #[arg(long)]
    json: bool,
    /// Show only the storage that Linux has no disk for, such as drives behind a RAID controller
    #[arg(long)]
    unseen: bool,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let unseen = inventory::unseen();
        let sentences = unseen.iter().map(summary::unseen);
        match (self.unseen, self.json) {
            (true, true) => output::json(&unseen),
            (true, false) => sentences.for_each(output::line),
            (false, true) => {
                output::json(&inventory::list(OpenDisk::describe_device)?);
                sentences.for_each(output::warning);
            }
            (false, false) => {
                print_table(&inventory::list(OpenDisk::describe_device)?);
                sentences.for_each(output::line);
            }
        }
        Ok(Exit::Passed)
    }
}

fn print_table(disks: &[Listed]) {
    let mut rows = vec![HEADING.map(String::from).to_vec()];
    rows.extend(disks.iter().map(row));
    // A column this wide is only worth having where some disk fills it.
    if disks.iter().any(|disk| disk.wwn.is_some()) {
        let names = disks.iter().map(|disk| disk.wwn.as_deref().unwrap_or("-"));
        for (row, name) in rows.iter_mut().zip(["WWN"].into_iter().chain(names)) {
            row.insert(row.len() - 1, name.into());
        }
    }
    output::table(&rows);
    for problem in disks.iter().filter_map(|disk| disk.problem.as_ref()) {
        tracing::warn!("{problem}");
    }
}

fn row(disk: &Listed) -> Vec<String> {
    let absent = || String::from(if disk.problem.is_some() { "unknown" } else { "-" });
    let hidden = |bytes| if bytes == 0 { "none".into() } else { units::bytes(bytes) };
    vec![
        [std::slice::from_ref(&disk.path), &disk.other_paths].concat().join(" = "),
        disk.model.clone(),
        disk.serial.clone().unwrap_or_else(absent),
        units::bytes(disk.bytes),
        disk.hidden_bytes.map_or_else(absent, hidden),
        disk.protocol.map_or_else(absent, |protocol| inspect::protocol(protocol).into()),
        disk.health.as_ref().map_or_else(absent, Health::brief),
        disk.security.as_ref().map_or_else(absent, inspect::security),
        disk.in_use.clone().unwrap_or("free".into()),
    ]
}
