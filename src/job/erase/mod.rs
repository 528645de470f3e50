//! The one erase procedure. `admit` refuses or journals it, `destroy` carries it out, `judge` reads
//! it back, and `finish` files its report. `revert` may come before them all.

mod admit;
mod checkpoints;
mod destroy;
mod finish;
mod judge;
mod revert;
mod run;
