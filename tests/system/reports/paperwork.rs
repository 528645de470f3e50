//! Certificates, timestamps and the history.

mod certificates;
mod copies;
mod folders;
mod history;
mod timestamps;
