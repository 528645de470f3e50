//! Arguments, prompts, progress bars and exit codes. One file a command.

mod ata;
mod batch;
mod check;
mod demo;
mod emulate;
mod erase;
mod exit;
mod filing;
mod history;
mod inspect;
mod list;
mod manual;
mod options;
mod output;
mod progress;
mod prompt;
mod recover;
mod release;
mod render;
mod serve;
mod summary;
mod target;
mod verify;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing::Level;

use crate::base::Result;
use crate::job::StateDir;
pub use exit::Exit;
#[cfg(test)]
pub use summary::verdict_lines;

/// Erase a disk, then prove it by reading it back
#[derive(Parser)]
#[command(
    name = "nullproof",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  nullproof demo                         see it work on scratch images
  nullproof erase disk.img --dry-run     show what an erase would do
  nullproof erase /dev/sdX --report r.json
  nullproof verify disk.img --mode full

Exit codes:
  0 passed   1 failed   2 usage   3 refused, nothing changed   4 inconclusive"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(clap::Args)]
#[command(next_help_heading = "General")]
struct Global {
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
    verbose: bool,
}

impl Global {
    fn state(&self) -> Result<StateDir> {
        StateDir::locate(self.state_dir.clone())
    }
}

#[derive(Subcommand)]
enum Command {
    /// Erase one honest and one lying scratch drive, through a real server
    Demo,
    List(list::Args),
    Inspect(inspect::Args),
    Erase(Box<erase::Args>),
    Verify(Box<verify::Args>),
    Serve(Box<serve::Args>),
    Release(release::Args),
    Recover(Box<recover::Args>),
    Check(check::Args),
    Render(render::Args),
    History(history::Args),
    Ata(Box<ata::Args>),
    Emulate(Box<emulate::Args>),
    Manual(manual::Args),
}

impl Cli {
    fn run(self) -> Result<Exit> {
        let global = &self.global;
        match self.command {
            Command::Demo => demo::run(),
            Command::Manual(args) => args.run(),
            Command::List(args) => args.run(),
            Command::Inspect(args) => args.run(global),
            Command::Erase(args) => args.run(global),
            Command::Verify(args) => args.run(global),
            Command::Serve(args) => args.run(global),
            Command::Release(args) => args.run(global),
            Command::Recover(args) => args.run(global),
            Command::Check(args) => args.run(),
            Command::Render(args) => args.run(),
            Command::History(args) => args.run(global),
            Command::Ata(args) => args.run(),
            Command::Emulate(args) => args.run(),
        }
    }

    fn start_logging(&self) {
        let level = match self.command {
            _ if self.global.verbose => Level::DEBUG,
            Command::Serve(_) => Level::INFO,
            _ => Level::WARN,
        };
        let from_environment = std::env::var("RUST_LOG").ok().and_then(|level| level.parse().ok());
        tracing_subscriber::fmt()
            .with_max_level(from_environment.unwrap_or(level))
            .with_writer(|| output::Log)
            .with_ansi(console::colors_enabled_stderr())
            .with_target(false)
            .init();
    }
}

/// Runs the `nullproof` program with this process's arguments.
pub fn run_command_line() -> ExitCode {
    let cli = Cli::parse();
    cli.start_logging();
    // The verdict of a run stands, since its report is stored.
    let stores_result = matches!(cli.command, Command::Erase(_) | Command::Verify(_));
    let exit = cli.run().unwrap_or_else(|error| output::error(None, &error));
    let floor = if output::results_were_lost() && !stores_result {
        Exit::Inconclusive
    } else {
        Exit::Passed
    };
    exit.max(floor).code().into()
}
