//! SCSI and SAS drives, through the real driver in a guest.
