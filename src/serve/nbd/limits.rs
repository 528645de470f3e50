//! What one client, and all of them together, may ask of the server. docs/reference/serving.md lists these.

use std::time::Duration;

use crate::wire::nbd::option::MAX_PAYLOAD_BYTES;

pub const MAX_CONNECTIONS: usize = 1024;
/// On the socket of one disk. These do not count among the others.
pub const MAX_OWN_CONNECTIONS: usize = 64;
/// Connections past the limit that are kept just long enough to be told why they are refused.
pub const MAX_REFUSALS: usize = 32;
/// From `accept` to the choice of a disk, TLS included.
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
pub const MAX_OPTION_BYTES: u32 = 64 << 10;
/// Extents in one block status reply.
pub const MAX_EXTENTS: usize = 1024;
/// Requests or batches of one connection that wait for storage at once. Later ones stay in the
/// socket.
pub const MAX_IN_FLIGHT: usize = 64;
/// The size of a connection's own buffers, through which a request of any length can be passed.
pub const PIECE_BYTES: usize = 256 << 10;
/// What all connections together may borrow for requests that wait for storage.
pub const SHARED_BUFFER_BYTES: usize = 256 << 20;
/// What one connection may borrow of that.
pub const MAX_BORROWED_BYTES: usize = MAX_PAYLOAD_BYTES as usize;
