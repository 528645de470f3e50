//! The command line as a whole: which commands there are, logging, and the exit code.

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::Level;

#[cfg(feature = "render")]
use super::commands::render;
#[cfg(feature = "tui")]
use super::commands::tui;
use super::commands::{
    account, ata, check, checker, dump, emulate, erase, history, inspect, list, manual, record,
    recover, release, selftest, upload, verify,
};
#[cfg(feature = "server")]
use super::commands::{add, create, demo, export_key, remove, serve};
use super::exit::Exit;
use super::flags::Global;
use super::terminal::output;
use crate::base::Result;

/// Erase a disk, then prove it by reading it back
#[derive(Parser)]
#[command(
    name = "nullproof",
    version = crate::report::Tool::VERSION_AND_BUILD,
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
    #[cfg(feature = "server")]
    Demo,
    List(list::Args),
    Inspect(inspect::Args),
    Erase(Box<erase::Args>),
    Verify(Box<verify::Args>),
    #[cfg(feature = "tui")]
    Tui(Box<tui::Args>),
    Dump(dump::Args),
    #[cfg(feature = "server")]
    Serve(Box<serve::Args>),
    #[cfg(feature = "server")]
    Add(add::Args),
    #[cfg(feature = "server")]
    Create(create::Args),
    #[cfg(feature = "server")]
    ExportKey(export_key::Args),
    #[cfg(feature = "server")]
    Remove(remove::Args),
    Release(release::Args),
    Recover(Box<recover::Args>),
    Check(check::Args),
    Checker(checker::Args),
    #[cfg(feature = "render")]
    Render(render::Args),
    History(history::Args),
    Account(Box<account::Args>),
    Record(Box<record::Args>),
    Upload(upload::Args),
    Selftest(Box<selftest::Args>),
    Ata(Box<ata::Args>),
    Emulate(Box<emulate::Args>),
    Manual(manual::Args),
    #[command(name = crate::job::manifest::workbook::COMMAND, hide = true)]
    ConvertWorkbook,
}

impl Command {
    fn is_server(&self) -> bool {
        match self {
            #[cfg(feature = "server")]
            Self::Serve(_) => true,
            _ => false,
        }
    }

    fn is_full_screen(&self) -> bool {
        match self {
            #[cfg(feature = "tui")]
            Self::Tui(_) => true,
            _ => false,
        }
    }
}

impl Cli {
    fn run(self) -> Result<Exit> {
        let global = &self.global;
        match self.command {
            #[cfg(feature = "server")]
            Command::Demo => {
                demo::run(&|words| Self::try_parse_from(words).map_err(demo::trouble)?.run())
            }
            Command::Manual(args) => args.run(Self::command()),
            Command::Dump(args) => args.run(global),
            Command::List(args) => args.run(),
            Command::Inspect(args) => args.run(global),
            Command::Erase(args) => args.run(global),
            Command::Verify(args) => args.run(global),
            #[cfg(feature = "tui")]
            Command::Tui(args) => args.run(global),
            #[cfg(feature = "server")]
            Command::Serve(args) => args.run(global),
            #[cfg(feature = "server")]
            Command::Add(args) => args.run(),
            #[cfg(feature = "server")]
            Command::Create(args) => args.run(),
            #[cfg(feature = "server")]
            Command::ExportKey(args) => args.run(),
            #[cfg(feature = "server")]
            Command::Remove(args) => args.run(),
            Command::Release(args) => args.run(global),
            Command::Recover(args) => args.run(global),
            Command::Check(args) => args.run(global),
            Command::Checker(args) => args.run(),
            #[cfg(feature = "render")]
            Command::Render(args) => args.run(),
            Command::History(args) => args.run(global),
            Command::Account(args) => args.run(global),
            Command::Record(args) => args.run(global),
            Command::Upload(args) => args.run(global),
            Command::Selftest(args) => args.run(global),
            Command::Ata(args) => args.run(),
            Command::Emulate(args) => args.run(),
            Command::ConvertWorkbook => super::commands::convert_workbook::run(),
        }
    }

    fn start_logging(&self) {
        let usual = if self.command.is_server() { Level::INFO } else { Level::WARN };
        let level = if self.global.verbose { Level::DEBUG } else { usual };
        let from_environment = std::env::var("RUST_LOG").ok().and_then(|level| level.parse().ok());
        let level = from_environment.unwrap_or(level);
        let log = tracing_subscriber::fmt().with_max_level(level).with_target(false);
        if level <= Level::WARN && !self.command.is_server() {
            let plain = log.without_time().with_level(false).with_ansi(false);
            return plain.with_writer(|| output::Warnings).init();
        }
        log.with_writer(|| output::Log)
            .with_ansi(console::colors_enabled_stderr() && !self.command.is_full_screen())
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
    crate::sys::resolver::avoid_plug_ins_if_static();
    let matches = in_any_letter_case(Cli::command()).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    cli.start_logging();
    crate::base::descriptors::raise_limit();
    // The verdict of a run stands, since its report is stored.
    let stores_result = matches!(cli.command, Command::Erase(_) | Command::Verify(_))
        || cli.command.is_full_screen();
    // A request for progress may come before the first job, or go to every nullproof there is.
    let _ = signal_hook::flag::register(signal_hook::consts::SIGUSR1, Arc::<AtomicBool>::default());
    let exit = cli.run().unwrap_or_else(|error| output::error(None, &error));
    let floor = if output::results_were_lost() && !stores_result {
        Exit::Inconclusive
    } else {
        Exit::Passed
    };
    exit.max(floor).code().into()
}
