use crate::base::{Result, units};
use crate::cli::commands::inspect;
use crate::cli::exit::Exit;
use crate::cli::terminal::output;
use crate::drive::inventory::{self, Listed};

/// Show this machine's disks, and whether they are in use
#[derive(clap::Args)]
pub struct Args {
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self) -> Result<Exit> {
        let disks = inventory::list()?;
        if self.json {
            output::json(&disks);
            return Ok(Exit::Passed);
        }
        let heading = ["DISK", "MODEL", "SERIAL", "SIZE", "SECURITY", "STATE"].map(String::from);
        output::table(
            &[heading.into()].into_iter().chain(disks.iter().map(row)).collect::<Vec<_>>(),
        );
        for problem in disks.iter().filter_map(|disk| disk.problem.as_ref()) {
            tracing::warn!("{problem}");
        }
        Ok(Exit::Passed)
    }
}

fn row(disk: &Listed) -> Vec<String> {
    let absent = || String::from(if disk.problem.is_some() { "unknown" } else { "-" });
    vec![
        disk.path.clone(),
        disk.model.clone(),
        disk.serial.clone().unwrap_or_else(absent),
        units::bytes(disk.bytes),
        disk.security.as_ref().map_or_else(absent, inspect::security),
        disk.in_use.clone().unwrap_or("free".into()),
    ]
}
