//! The Network Block Device protocol, after doc/proto.md of the NetworkBlockDevice/nbd project.
//! The server and the client of remote targets share it.

pub mod negotiation;
pub mod option;
pub mod reply;
pub mod request;
