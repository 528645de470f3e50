//! many_disks
