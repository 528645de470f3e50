//! SCSI and SAS drives, through the kernel.
