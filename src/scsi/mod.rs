//! SCSI wire formats and the ATA translation (SAT), without I/O.
