//! Tells a volume of an array, a RAID controller or a hypervisor from a single drive.
//!
//! No field says so for certain. Taking a drive for a volume costs it the firmware's erase under
//! `auto`, and its hidden capacity is not asked for. The plan and the report say both.

use super::Attachment;
use crate::wire::scsi::Inquiry;

/// How a vendor and a product begin. Makers of arrays also put their names on plain drives, so
/// for them the product decides.
type Names = &'static [(&'static str, &'static str)];

#[rustfmt::skip]
const VIRTUAL_DISKS: Names = &[
    ("QEMU", ""), ("VMware", ""), ("VBOX", ""), ("Msft", ""), ("Google", "PersistentDisk"),
    ("NUTANIX", ""), ("ORACLE", "BlockVolume"), ("AIX", "VDASD"),
];
#[rustfmt::skip]
const RAID_VOLUMES: Names = &[
    ("", "LOGICAL VOLUME"), ("", "PERC"), ("", "ServeRAID"), ("", "MegaRAID"), ("", "RAID"),
    ("LSI", ""), ("AVAGO", ""), ("BROADCOM", ""), ("Adaptec", ""), ("Areca", ""), ("AMCC", ""),
];
#[rustfmt::skip]
const ARRAY_VOLUMES: Names = &[
    ("EMC", "SYMMETRIX"), ("DGC", ""), ("DellEMC", ""), ("COMPELNT", ""), ("EQLOGIC", ""),
    ("DELL", "MD3"), ("NETAPP", "LUN"), ("NETAPP", "INF-"), ("", "OPEN-"), ("HP", "MSA"),
    ("HP", "HSV"), ("3PARdata", ""), ("Nimble", ""), ("PURE", ""), ("IBM", "2107"),
    ("IBM", "2145"), ("HUAWEI", "XSG"), ("FUJITSU", "ETERNUS"), ("LIO-ORG", ""), ("IET", ""),
    ("SCST", ""), ("SYNOLOGY", "Storage"), ("QNAP", ""), ("TrueNAS", ""),
];

/// What kind of volume the disk is, completing "This is …". `None` for a drive.
pub fn kind(inquiry: &Inquiry, wwn: Option<&str>, attachment: &Attachment) -> Option<&'static str> {
    let begins = |text: &str, start: &str| text.to_lowercase().starts_with(&start.to_lowercase());
    let is_among = |names: Names| {
        let matches = |(vendor, product): &(&str, &str)| {
            begins(&inquiry.vendor, vendor) && begins(&inquiry.product, product)
        };
        names.iter().any(matches)
    };
    // Names of format 6 are made up for volumes, and by Seagate for the halves of a drive.
    let has_made_up_name =
        wwn.is_some_and(|name| name.starts_with("naa.6") && !name.starts_with("naa.6000c50"));
    if is_among(VIRTUAL_DISKS) {
        Some("a virtual disk")
    } else if attachment.is_raid_volume || is_among(RAID_VOLUMES) {
        Some("a RAID volume")
    } else if attachment.on_fabric || inquiry.in_array || is_among(ARRAY_VOLUMES) {
        Some("a volume of a storage array, which other hosts may share")
    } else {
        has_made_up_name.then_some("a RAID volume or a volume of a storage array")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_with_an_array_makers_label_is_still_a_drive() {
        for (vendor, product, wwn, is_volume) in [
            ("EMC", "SYMMETRIX", None, true),
            ("NETAPP", "LUN C-Mode", None, true),
            ("DELL", "PERC H730P Mini", None, true),
            ("HPE", "LOGICAL VOLUME", None, true),
            ("ACME", "Anything", Some("naa.600508b1001c4d41"), true),
            ("NETAPP", "X422_HCOBD600A10", Some("naa.5000cca0210c1234"), false),
            ("HITACHI", "H109060SESUN600G", None, false),
            ("SEAGATE", "ST14000NM0001", Some("naa.6000c500a1b2c3d40001000000000000"), false),
        ] {
            let data = format!("\0\0\x06\x02\x1f\0\0\0{vendor:8}{product:16}0001");
            let inquiry = Inquiry::decode(data.as_bytes()).unwrap();
            let found = kind(&inquiry, wwn, &Attachment::default());
            assert_eq!(found.is_some(), is_volume, "{vendor} {product}");
        }
    }
}
