//! The flags that name a spreadsheet of disks.

use std::path::PathBuf;

use encoding_rs::Encoding;

use crate::base::Result;
use crate::cli::terminal::output;
use crate::job::manifest::Manifest;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// A CSV, .xlsx or .ods file with a row for each disk: its target or serial, and any of format,
    /// method, password_file, psid_file and the certificate's fields
    #[arg(long, value_name = "FILE")]
    manifest: Option<PathBuf>,
    /// The manifest's code page, such as windows-1250 [default: Unicode, or else a guess]
    #[arg(long, value_name = "NAME", requires = "manifest", value_parser = parse_encoding)]
    manifest_encoding: Option<&'static Encoding>,
    /// Refuse a manifest that has a row without a serial, and the erase of a disk that has none
    #[arg(long, requires = "manifest", overrides_with = "require_serials")]
    pub require_serials: bool,
}

impl Args {
    /// The name of its file, without the folder.
    pub fn name(&self) -> Option<String> {
        Some(self.manifest.as_ref()?.file_name()?.to_string_lossy().into_owned())
    }

    /// Reads the manifest, if one is named, and gives its warnings.
    pub fn read(&self) -> Result<Option<Manifest>> {
        let Some(path) = &self.manifest else { return Ok(None) };
        let manifest = Manifest::read(path, self.manifest_encoding)?;
        if self.require_serials {
            manifest.check_serials()?;
        }
        manifest.warnings.iter().for_each(output::warning);
        Ok(Some(manifest))
    }
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("use a name such as windows-1252, iso-8859-2, macintosh, shift_jis or gbk")
}
