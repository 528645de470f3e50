//! NVMe drives: Sanitize and Format NVM.
