//! The flags that every command takes.

use std::path::PathBuf;

use crate::base::Result;
use crate::job::StateDir;

#[derive(clap::Args)]
#[command(next_help_heading = "General")]
pub struct Global {
    /// Where the journal, the default key and all reports live [default: ~/.local/state/nullproof,
    /// or /var/lib/nullproof for root]
    #[arg(
        long,
        global = true,
        env = StateDir::VARIABLE,
        hide_env_values = true,
        value_name = "DIR",
        display_order = 900
    )]
    state_dir: Option<PathBuf>,
    /// Log each step and ATA command
    #[arg(short, long, global = true, display_order = 901)]
    pub verbose: bool,
}

impl Global {
    pub fn state(&self) -> Result<StateDir> {
        StateDir::locate(self.state_dir.clone())
    }
}
