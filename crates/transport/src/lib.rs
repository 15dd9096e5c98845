//! The ways SIP travels. See `docs/transports.md`.

pub mod backlog;
pub mod hep;
pub mod pacer;
#[cfg(feature = "streams")]
pub mod stream;
pub mod stun;
pub mod udp;

/// Set in a flow's `listener` if its connection is one that we make, not one that we accepted.
/// The two never mix, so an accepted connection cannot pass for a peer whose certificate we checked.
pub const DIALLED: u8 = 0x80;
