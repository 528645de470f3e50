//! SCSI and SAS drives: SANITIZE and FORMAT UNIT.
