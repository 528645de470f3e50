//! What `qemu-img info` says of an image that is one file.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::json;

use super::program::{file_options, qemu_img, run};
use super::stop::Stop;
use crate::store::image::backing::{Backing, BackingFormat};
use crate::store::image::format::Format;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Info {
    pub virtual_size: u64,
    backing_filename: Option<PathBuf>,
    backing_filename_format: Option<String>,
}

impl Info {
    /// QEMU opens no backing file for this.
    pub fn of(file: &File, format: Format, stop: &Stop) -> io::Result<Self> {
        let (driver, mut program) = (format.in_qemu(), qemu_img());
        let image = json!({"driver": driver, "file": file_options(&mut program, file)?});
        let arguments = ["info", "--output=json", "-f", &driver, &format!("json:{image}")];
        let printed = run(program.args(arguments), stop)?;
        serde_json::from_slice(&printed)
            .map_err(|error| io::Error::other(format!("qemu-img's answer makes no sense: {error}")))
    }

    /// For an image of `format`.
    pub fn backing(&self, format: Format) -> Option<Backing> {
        let stated = self.backing_filename_format.as_ref();
        let format = match (format, stated.map(|driver| Format::from_qemu(driver.as_bytes()))) {
            (Format::Vmdk, _) => BackingFormat::Stated(Format::Vmdk),
            (_, None) => BackingFormat::AnyContainer,
            (_, Some(known)) => known.map_or(BackingFormat::Unstated, BackingFormat::Stated),
        };
        Some(Backing { name: self.backing_filename.clone()?, format })
    }
}
