use std::io;
use std::path::PathBuf;

use clap_complete::Shell;

use crate::base::{Error, Result};
use crate::cli::exit::Exit;

/// Write the man pages and the shell completions into a folder
#[derive(clap::Args)]
pub struct Args {
    /// It gets man1/*.1, and completions/ for bash, fish and zsh
    folder: PathBuf,
}

impl Args {
    pub fn run(self, program: clap::Command) -> Result<Exit> {
        self.write(program).map(|()| Exit::Passed).map_err(|error| {
            Error::failed(
                format!("cannot write to {}: {error}", self.folder.display()),
                "choose another folder",
            )
        })
    }

    fn write(&self, mut program: clap::Command) -> io::Result<()> {
        let (pages, completions) = (self.folder.join("man1"), self.folder.join("completions"));
        [&pages, &completions].into_iter().try_for_each(std::fs::create_dir_all)?;
        clap_mangen::generate_to(program.clone(), pages)?;
        [Shell::Bash, Shell::Fish, Shell::Zsh].into_iter().try_for_each(|shell| {
            clap_complete::generate_to(shell, &mut program, "nullproof", &completions).map(drop)
        })
    }
}
