//! NVMe drives, through the real driver in a guest.
