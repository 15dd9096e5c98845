//! What the members of an Ebbline cluster agree on: slots, the map, keys, seals and control messages.
//!
//! Nothing here does I/O. `docs/architecture.md` explains how the parts work together.

pub mod control;
mod ids;
mod key;
mod map;
mod pack;
mod seal;
mod time;

pub use ids::{ClusterId, Epoch, Key, SLOTS, ServerId, Slot};
pub use key::{ClusterKey, Secret};
pub use map::{
    Assignment, GatewayInfo, GatewayKind, Handover, MapUpdate, Protocol, Roster, ServerInfo,
    SlotMap,
};
pub use pack::pack;
pub use seal::{Flow, Seal, SealError, Sender, Transport};
pub use time::Time;

/// The host that a server in a cluster writes in Via and Contact in place of its address.
pub const HIDDEN_HOST: &str = "ebbline.invalid";

/// The URI parameter of a rewritten contact that holds the phone's flow. The registrar ignores it
/// when it compares contacts, so a phone whose NAT port changed replaces its binding.
pub const FLOW_PARAM: &str = "ebf";

/// The parameter by which a CEG marks its Via when it does not seal, so that a lone server
/// that trusts the CEG's address still asks its phones for passwords.
pub const PHONE_VIA_PARAM: &str = "ebphone";

/// The version of everything sent over cluster links. Any change to [`control`] or to the
/// servers' own messages raises it.
pub const WIRE_VERSION: u16 = 1;
