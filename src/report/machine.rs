//! The computer that a run was on.

use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::durable::read_limited;
use crate::drive::inventory;
use crate::finding::UnseenStorage;

/// Firmware tables hold short strings, and sysfs gives at most a page.
const MAX_BYTES: u64 = 4096;
/// What makers leave in a table that they did not fill in, in lower case.
const PLACEHOLDERS: [&str; 17] = [
    "",
    "0123456789",
    "asset tag",
    "asset-1234567890",
    "base board asset tag",
    "chassis asset tag",
    "default string",
    "no asset information",
    "no asset tag",
    "none",
    "not applicable",
    "not specified",
    "system manufacturer",
    "system product name",
    "system serial number",
    "to be filled by o.e.m.",
    "unknown",
];

/// A computer, as its firmware describes it. What the firmware does not give is `null`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Machine {
    /// Who made it.
    pub manufacturer: Option<String>,
    /// Its product name.
    pub model: Option<String>,
    /// Its serial number, which only root can read.
    pub serial: Option<String>,
    /// The asset tag that its owner has put into its firmware.
    #[serde(default)]
    pub asset_tag: Option<String>,
    /// Its storage that Linux showed no disk for, and that may hold data.
    #[serde(default)]
    pub unseen: Vec<UnseenStorage>,
}

impl Machine {
    /// This computer, or `None` if there is nothing to say of it.
    pub(crate) fn this() -> Option<Self> {
        let machine = Self { unseen: inventory::unseen(), ..Self::in_sysfs(Path::new("/sys")) };
        (machine != Self::default()).then_some(machine)
    }

    /// A PC has SMBIOS tables, and most other computers have a device tree.
    fn in_sysfs(root: &Path) -> Self {
        let read = |folder: &str, name: &str| {
            let bytes = read_limited(&root.join(folder).join(name), MAX_BYTES).ok()?;
            let text = String::from_utf8_lossy(&bytes).trim_matches(['\0', ' ', '\n']).to_owned();
            Some(text).filter(|text| !PLACEHOLDERS.contains(&text.to_lowercase().as_str()))
        };
        let smbios = |name| read("class/dmi/id", name);
        let device_tree = |name| read("firmware/devicetree/base", name);
        Self {
            manufacturer: smbios("sys_vendor"),
            model: smbios("product_name").or_else(|| device_tree("model")),
            serial: smbios("product_serial").or_else(|| device_tree("serial-number")),
            asset_tag: smbios("chassis_asset_tag").or_else(|| smbios("board_asset_tag")),
            unseen: Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_firmware_really_says_is_recorded() {
        let root = tempfile::tempdir().unwrap();
        assert_eq!(Machine::in_sysfs(root.path()), Machine::default());
        let tables = root.path().join("class/dmi/id");
        std::fs::create_dir_all(&tables).unwrap();
        std::fs::write(tables.join("sys_vendor"), "Example Inc. \n").unwrap();
        std::fs::write(tables.join("product_serial"), "To Be Filled By O.E.M.\n").unwrap();
        std::fs::write(tables.join("chassis_asset_tag"), "No Asset Tag\n").unwrap();
        std::fs::write(tables.join("board_asset_tag"), "IT-0042\n").unwrap();
        let (manufacturer, asset_tag) = (Some("Example Inc.".into()), Some("IT-0042".into()));
        let expected = Machine { manufacturer, asset_tag, ..Machine::default() };
        assert_eq!(Machine::in_sysfs(root.path()), expected);
    }
}
