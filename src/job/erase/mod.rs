//! The one erase procedure. `admit` refuses or journals it, `run` carries it out, and `judge`
//! reads it back.

mod admit;
mod judge;
mod run;
