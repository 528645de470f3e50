//! Our own server, against its clients.

mod control;
mod fuse;
pub mod live_server;
mod nbd;
mod neighbours;
mod openapi;
pub mod tenants;
mod tls;
