//! Suspends the machine, which cuts the power of its drives.
