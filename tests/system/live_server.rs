//! A server whose disks come and go.
