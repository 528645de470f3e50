//! The limits of sectors that are reached by a drive's own commands.

use derive_more::Display;
use strum::IntoStaticStr;

#[derive(Clone, Debug, PartialEq, Display, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum DeviceLimit {
    #[display(
        "A read-back sees what the drive returns for each address. It cannot see reallocated \
         sectors, spare blocks or flash that is no longer mapped."
    )]
    SpareSectors,
    #[display(
        "Other programs' writes during the read-back are seen only if the kernel counts them for \
         this disk. It does not count pass-through commands, other hosts or a second SCSI path, \
         and it loses its count if the drive drops out."
    )]
    UncountedWrites,
}
