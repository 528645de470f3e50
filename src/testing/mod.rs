//! The simulator and the fuzz harnesses.

pub mod fuzz;
#[cfg(test)]
mod simulation;
