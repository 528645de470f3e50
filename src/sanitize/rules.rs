//! The table of methods: what each one does to each class of disk, and what a pass earns.

use super::{Category, Method, Performer, Technique};
use crate::drive::Disk;
use crate::verify::Fill;

/// The table's number, signed as `tool.rules`. `check` judges a report by the table under which
/// it was made, so a changed row needs a new number, and the old row stays for the old number.
pub const RULES: u32 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    /// Our own code plays the drive, and has no profile to imitate.
    Plain,
    /// An image that `emulate` has given a drive's habits.
    Emulated,
    /// A hypervisor's disk or an array's volume.
    Virtual,
    Spinning,
    /// Also a medium that does not say what it is.
    Flash,
}

/// What an erase that worked leaves in each sector.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Leaves {
    /// The host writes these bytes, so nothing else will do.
    Exactly(Fill),
    /// One repeating pattern, which the witnesses' places show.
    AnyFill,
    /// The same, or random-looking contents that differ from what was there.
    FillOrRandom,
    /// Zeros over the keys, which are all of the scope. The ciphertext beyond stays.
    KeysGone,
}

impl Leaves {
    /// The only fill that can pass, if the erase has one.
    pub fn fill(&self) -> Option<Fill> {
        match self {
            Self::Exactly(fill) => Some(fill.clone()),
            Self::KeysGone => Some(Fill::zeros()),
            Self::AnyFill | Self::FillOrRandom => None,
        }
    }
}

/// One row of the table.
pub struct Rule {
    pub performer: Performer,
    pub technique: Technique,
    pub leaves: Leaves,
    /// What a run that passed earns. Where the standards disagree, this is the lower category.
    pub category: Category,
    /// The method is meant to reach sectors that the drive has taken out of use.
    pub reaches_spare: bool,
}

impl Rule {
    pub fn of(method: Method, disk: &Disk) -> Self {
        let class = match disk.rotational {
            _ if disk.is_plain() => Class::Plain,
            _ if disk.emulated => Class::Emulated,
            _ if disk.is_virtual() => Class::Virtual,
            Some(true) => Class::Spinning,
            _ => Class::Flash,
        };
        Self::in_class(method, class)
    }

    /// The category of a pass. Clear means that the places where the data lay were written.
    pub fn earned(method: Method, disk: &Disk) -> Option<Category> {
        (!disk.keeps_old_blocks()).then(|| Self::of(method, disk).category)
    }

    fn in_class(method: Method, class: Class) -> Self {
        use {Class::*, Leaves::*, Method as M, Performer::*, Technique::*};
        let zeros = Exactly(Fill::zeros());
        // The last column names the classes on which the method earns Purge.
        let (performer, technique, leaves, reaches_spare, purges): (_, _, _, _, &[_]) = match method
        {
            M::LuksKeys => (Host, CryptoErase, KeysGone, false, &[]),
            M::DiskKey => (Host, CryptoErase, zeros, false, &[]),
            _ if class == Plain => (Host, Overwrite, zeros, false, &[]),
            M::Overwrite => (Host, Overwrite, zeros, false, &[]),
            M::Auto | M::Security | M::FormatUnit | M::ScsiFormat => {
                (Firmware, FirmwareErase, AnyFill, false, &[])
            }
            M::NvmeFormat => (Firmware, FirmwareErase, FillOrRandom, false, &[]),
            M::NvmeFormatCrypto => (Firmware, CryptoErase, FillOrRandom, false, &[]),
            M::SecurityEnhanced => (Firmware, FirmwareErase, FillOrRandom, true, &[Spinning]),
            M::SanitizeOverwrite => (Firmware, Overwrite, AnyFill, true, &[Spinning]),
            M::SanitizeBlock => (Firmware, BlockErase, FillOrRandom, true, &[Spinning, Flash]),
            M::SanitizeCrypto => (Firmware, CryptoErase, FillOrRandom, true, &[Spinning, Flash]),
        };
        // Whatever command an emulated drive gets, the host overwrites its store.
        let is_imitated = class == Emulated && performer == Firmware;
        let (performer, technique) =
            if is_imitated { (Host, Overwrite) } else { (performer, technique) };
        let category = if purges.contains(&class) { Category::Purge } else { Category::Clear };
        Self { performer, technique, leaves, category, reaches_spare }
    }
}

impl Method {
    /// Whether it can leave random-looking contents on a real drive.
    pub(crate) fn may_leave_random(self) -> bool {
        Rule::in_class(self, Class::Flash).leaves == Leaves::FillOrRandom
    }
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;

    /// Released reports were judged by these rows.
    #[test]
    fn table_1_gives_purge_only_where_it_did() {
        use Class::*;
        let purging = |class| {
            let methods = Method::value_variants().iter();
            let purge = |&&it: &&Method| Rule::in_class(it, class).category == Category::Purge;
            methods.filter(purge).map(Method::to_string).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(RULES, 1);
        assert_eq!([Plain, Emulated, Virtual].map(purging), ["", "", ""]);
        assert_eq!(purging(Flash), "sanitize-block sanitize-crypto");
        assert_eq!(
            purging(Spinning),
            "security-enhanced sanitize-overwrite sanitize-block sanitize-crypto"
        );
    }
}
