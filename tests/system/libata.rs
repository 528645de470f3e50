//! ATA drives under the kernel's real libata.
