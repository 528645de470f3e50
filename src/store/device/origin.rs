//! Describes a claimed file or block device.

use std::io;

use rustix::fs::{StatVfsMountFlags, fstatvfs};

use super::claim::Claim;
use super::identity;
use crate::store::{Format, Kind, Origin};

pub fn origin(claim: &Claim) -> io::Result<Origin> {
    let mut serials = claim.footprint.0.iter().map(|region| region.identity.serial.clone());
    let serial = serials.next().unwrap_or_default();
    let image = Origin {
        kind: Kind::Image,
        location: claim.path.to_string_lossy().into_owned(),
        image: Some(claim.path.clone()),
        medium: Some(claim.medium),
        format: Some(Format::Raw),
        model: "raw image".into(),
        beneath: serials.filter(|lower| *lower != serial).collect(),
        partitions: partition_serials(claim),
        serial,
        footprint: claim.on_every_path.clone(),
        wwn: None,
        files: Vec::new(),
        stored_hashes: Default::default(),
        sector_size: 512,
        physical_sector_size: 512,
        rotational: None,
        is_protected: fstatvfs(&claim.file)
            .is_ok_and(|it| it.f_flag.contains(StatVfsMountFlags::RDONLY)),
    };
    let Some(device) = &claim.sysfs else { return Ok(image) };
    let disk = device.disk();
    Ok(Origin {
        kind: Kind::Block,
        image: None,
        format: None,
        model: identity::model(&disk),
        wwn: identity::wwn(device).filter(|_| !device.is_on_usb()),
        sector_size: rustix::fs::ioctl_blksszget(&claim.file)?,
        physical_sector_size: rustix::fs::ioctl_blkpbszget(&claim.file)?,
        rotational: identity::rotational(&disk),
        is_protected: device.flag("ro") == Some(true),
        ..image
    })
}

fn partition_serials(claim: &Claim) -> Vec<String> {
    let Some((device, own)) = claim.sysfs.as_ref().zip(claim.footprint.own()) else {
        return Vec::new();
    };
    let starts = device.partitions().into_iter().filter_map(|part| part.integer("start"));
    starts.map(|start| identity::of_partition(own.identity.clone(), start).serial).collect()
}
