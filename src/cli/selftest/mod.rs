//! Runs the real jobs on scratch images, and compares what they report with known answers.

mod cases;
mod trial;

pub use cases::run;
