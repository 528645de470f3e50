//! NVMe commands and their data.
