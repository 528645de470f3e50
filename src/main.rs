//! The `nullproof` program.

fn main() -> std::process::ExitCode {
    nullproof::run_command_line()
}
