//! What servers send each other. A change here needs a new `WIRE_VERSION`.

use std::sync::Arc;

use ebbline_cluster::{Assignment, Key, Slot};
use serde::{Deserialize, Serialize};

use super::packed::Packed;
use crate::entry::Summary;
use crate::hop::Hop;
use crate::note::Note;
use crate::value::{Age, Text};

/// One step of the ordered stream from one server to another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    /// From 1. A frame without envelopes repeats the number of the last with some.
    pub(super) number: u64,
    /// The last frame received from the other side.
    pub(super) ack: u64,
    /// Something waits for its acknowledgement.
    pub(super) is_urgent: bool,
    pub(super) envelopes: Vec<Envelope>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Envelope {
    pub slot: Slot,
    /// As the sender knows it.
    pub assignment: Assignment,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Body {
    /// An entry as it now is, or that it is gone.
    Update(Key, Option<Replica>),
    /// Nothing changed, but something waits to hear that the sender still serves the slot.
    Check,
    /// The whole slot, for the server that is joining.
    Snapshot(Vec<(Key, Replica)>),
    /// The receiver's stream is not wanted under the envelope's assignment.
    Refusal,
    /// From source to target: these entries are yours. So, from the first of these on, are new ones.
    Give {
        keys: Vec<Key>,
        is_last: bool,
    },
    Took {
        keys: Vec<Key>,
        is_last: bool,
    },
    Forward {
        key: Key,
        hops: u8,
        parcel: Parcel,
    },
}

/// An entry in transit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    pub age_micros: u64,
    pub summary: Summary,
    pub former: Vec<Stay>,
    pub packed: Packed,
}

/// A server that a call has left.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stay {
    pub server: Arc<str>,
    pub until: Age,
}

/// An input for the entry under some key, wherever that is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Parcel {
    Sip(Hop, Text),
    Note(Box<Note>),
}

impl Body {
    /// Roughly, for flow control.
    pub fn size(&self) -> usize {
        const OVERHEAD: usize = 64;
        OVERHEAD
            + match self {
                Body::Update(_, Some(replica)) => replica.packed.len(),
                Body::Snapshot(entries) => {
                    entries.iter().map(|(_, replica)| OVERHEAD + replica.packed.len()).sum()
                }
                Body::Forward { parcel: Parcel::Sip(_, message), .. } => message.len(),
                _ => 0,
            }
    }
}
