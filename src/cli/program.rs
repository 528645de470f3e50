//! The command line as a whole: which commands there are, logging, and the exit code.

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::Level;

use super::commands::{
    add, ata, check, demo, dump, emulate, erase, history, inspect, list, manual, recover, release,
    remove, render, serve, tui, verify,
};
use super::exit::Exit;
use super::flags::Global;
use super::terminal::output;
use crate::base::Result;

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
  nullproof tui                          work a bench of disks, full screen

Exit codes:
  0 passed   1 failed   2 usage   3 refused   4 inconclusive

A disk that is refused is not changed. With several disks the code is the worst of them, in the
order 1, 4, 3, 2, 0. So 3 then means that at least one was refused: the others may be erased."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(Subcommand)]
enum Command {
    /// Erase one honest and one lying scratch drive, through a real server
    Demo,
    List(list::Args),
    Inspect(inspect::Args),
    Erase(Box<erase::Args>),
    Verify(Box<verify::Args>),
    Tui(Box<tui::Args>),
    Dump(dump::Args),
    Serve(Box<serve::Args>),
    Add(add::Args),
    Remove(remove::Args),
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
            Command::Demo => {
                demo::run(&|words| Self::try_parse_from(words).map_err(demo::trouble)?.run())
            }
            Command::Manual(args) => args.run(Self::command()),
            Command::Dump(args) => args.run(),
            Command::List(args) => args.run(),
            Command::Inspect(args) => args.run(global),
            Command::Erase(args) => args.run(global),
            Command::Verify(args) => args.run(global),
            Command::Tui(args) => args.run(global),
            Command::Serve(args) => args.run(global),
            Command::Add(args) => args.run(),
            Command::Remove(args) => args.run(),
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
        let level = from_environment.unwrap_or(level);
        let log = tracing_subscriber::fmt().with_max_level(level).with_target(false);
        if level <= Level::WARN && !matches!(self.command, Command::Serve(_)) {
            let plain = log.without_time().with_level(false).with_ansi(false);
            return plain.with_writer(|| output::Warnings).init();
        }
        log.with_writer(|| output::Log)
            .with_ansi(console::colors_enabled_stderr() && !matches!(self.command, Command::Tui(_)))
            .init();
    }
}

/// Lets `--mode FULL` stand for `--mode full`, for every choice of every command.
fn in_any_letter_case(command: clap::Command) -> clap::Command {
    command
        .mut_args(|argument| {
            let takes_values = argument.get_action().takes_values();
            argument.ignore_case(takes_values)
        })
        .mut_subcommands(in_any_letter_case)
}

/// Runs the `nullproof` program with this process's arguments.
pub fn run_command_line() -> ExitCode {
    let matches = in_any_letter_case(Cli::command()).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    cli.start_logging();
    // The verdict of a run stands, since its report is stored.
    let stores_result =
        matches!(cli.command, Command::Erase(_) | Command::Verify(_) | Command::Tui(_));
    if stores_result {
        // Whoever asks for progress before the first job has started must not end the program.
        let _ =
            signal_hook::flag::register(signal_hook::consts::SIGUSR1, Arc::<AtomicBool>::default());
    }
    let exit = cli.run().unwrap_or_else(|error| output::error(None, &error));
    let floor = if output::results_were_lost() && !stores_result {
        Exit::Inconclusive
    } else {
        Exit::Passed
    };
    exit.max(floor).code().into()
}
