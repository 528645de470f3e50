//! The live image: its scripts on images, and the whole of it in guests.

mod booted;
mod machine;
mod scripts;
