//! The one erase procedure. `admit` refuses or journals it, `destroy` carries it out, `judge` reads
//! it back, and `finish` files its report.

mod admit;
mod checkpoints;
mod destroy;
mod finish;
mod judge;
mod run;
