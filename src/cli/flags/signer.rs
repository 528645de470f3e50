//! The flags that say who signs a document, and what they state in it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use crate::base::{Error, Result, text};
use crate::cli::flags::Global;
use crate::cli::terminal::{output, prompt};
use crate::job::{ReportStore, Signing, StateDir};
use crate::report::{Certificate, Key};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Sign with this OpenSSH Ed25519 or P-256 key; FILE.pub signs through ssh-agent [default: one made in the state folder]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Read the key's passphrase from this file instead of asking
    #[arg(long, value_name = "FILE", requires = "key")]
    passphrase_file: Option<PathBuf>,
    #[command(flatten)]
    certificate: Certificate,
    /// Any other field, such as operator_title, media_source or destination; may be repeated
    #[arg(long, value_name = "NAME=TEXT", value_parser = split_field, help_heading = "Certificate")]
    field: Vec<(String, String)>,
    /// A TOML file of certificate fields; flags win over it
    #[arg(
        long,
        value_name = "FILE",
        env = "NULLPROOF_SETTINGS",
        hide_env_values = true,
        help_heading = "Certificate"
    )]
    settings: Option<OsString>,
}

impl Args {
    /// The files of the key that signs, if one is named.
    pub fn secrets(&self) -> Vec<PathBuf> {
        self.key.iter().chain(&self.passphrase_file).cloned().collect()
    }

    /// Files in the state folder alone.
    pub fn reports(self, global: &Global) -> Result<ReportStore> {
        let mut certificate = self.certificate;
        for (name, text) in &self.field {
            certificate.set(name, text)?;
        }
        let settings = self.settings.filter(|path| !path.is_empty());
        let settings =
            settings.map(|path| Certificate::from_settings(path.as_ref())).transpose()?;
        let certificate = certificate.over(&settings.unwrap_or_default())?;
        let load = |key| Key::load(key, || passphrase(key, self.passphrase_file.as_deref()));
        let signing = Signing::new(self.key.as_deref().map(load).transpose()?, announce);
        Ok(ReportStore { certificate, signing, ..ReportStore::new(global.state()?) })
    }
}

fn split_field(argument: &str) -> Result<(String, String), &'static str> {
    let (name, text) = argument.split_once('=').ok_or("it needs the form NAME=TEXT")?;
    Ok((name.into(), text.into()))
}

fn passphrase(key: &Path, file: Option<&Path>) -> Result<Zeroizing<String>> {
    let refuse = |cause: String| {
        Error::refused(
            format!("cannot get the passphrase of {key:?}: {cause}"),
            "put it on one line in a file, and name that with --passphrase-file",
        )
    };
    match file {
        Some(file) => text::read_secret(file).map_err(|error| refuse(format!("{file:?}: {error}"))),
        None if prompt::is_interactive() => {
            rpassword::prompt_password(format!("Passphrase of {key:?}: "))
                .map(Zeroizing::new)
                .map_err(|error| refuse(error.to_string()))
        }
        None => Err(refuse("there is no terminal to ask on".into())),
    }
}

fn announce(key: &Key, state: &StateDir) {
    output::note(format!("Made a key to sign reports: {}", key.fingerprint()));
    let signers = Key::signers_of_state(state.path());
    output::note(format!("Whoever checks them needs a copy of {}", signers.display()));
}
