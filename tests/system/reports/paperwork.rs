//! Certificates, timestamps and the history.

mod accounts;
mod certificates;
mod copies;
mod folders;
mod history;
mod stationery;
mod timestamps;
mod unreported;
