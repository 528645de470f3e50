//! Certificates, timestamps and the history.

mod certificates;
mod copies;
mod history;
mod timestamps;
