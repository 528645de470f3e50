//! The limits of real drives, whatever their protocol.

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
         this disk. It does not count pass-through commands or other hosts, and it loses its count \
         if the drive drops out."
    )]
    UncountedWrites,
    #[display(
        "The disk is on USB, and no drive could be asked behind the bridge. In an enclosure, a dock \
         or a card reader, the model and the serial may be the bridge's, and the same for every \
         disk in it. Compare them with the label."
    )]
    NamedByBridge,
    #[display(
        "{_0} gives the same World Wide Name, but nothing else shows it to be the same disk. So \
         that name is doubtful, and {_0} is no part of this run."
    )]
    SharedWwn(String),
    #[display(
        "The drive says that it is zoned ({_0}). It may put writes in a cache or another zone, so \
         an overwrite need not reach every old copy of a sector."
    )]
    Shingled(String),
    #[display("This is one area of the eMMC {_0}. Naming that covers all its areas.")]
    OneArea(String),
}
