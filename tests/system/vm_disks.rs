//! VM disks in every format, thin storage and LUKS.
