//! An entry in its stored form, and the few that are kept unpacked as well.

use std::ops::Deref;
use std::sync::Arc;

use ebbline_cluster::Key;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::entry::Entry;

/// Few enough to stay in the processor's cache.
const RECENT: usize = 256;
/// A larger entry is not kept unpacked, which bounds the memory that they take.
const LARGEST_RECENT: usize = 16 << 10;

/// Shared, so that a copy for a standby or a survey costs no allocation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packed(Arc<[u8]>);

impl Packed {
    pub fn new(bytes: &[u8]) -> Packed {
        Packed(bytes.into())
    }

    pub fn unpack(&self) -> Option<Entry> {
        postcard::from_bytes(self).ok()
    }
}

impl Deref for Packed {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Serialize for Packed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

impl<'de> Deserialize<'de> for Packed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Packed, D::Error> {
        <&[u8]>::deserialize(deserializer).map(Packed::new)
    }
}

/// Entries as their last turn left them. A call's messages come in bursts, such as INVITE, 100 and
/// 180, and all but the first of a burst are spared the unpacking.
pub struct Recent(Vec<Option<(Packed, Entry)>>);

impl Default for Recent {
    fn default() -> Self {
        Recent(vec![None; RECENT])
    }
}

impl Recent {
    /// What `packed` holds. A kept entry counts only if these very bytes were made from it.
    pub fn unpack(&mut self, key: Key, packed: &Packed) -> Option<Entry> {
        let kept = self.0[key.0 as usize % RECENT].take_if(|(of, _)| Arc::ptr_eq(&of.0, &packed.0));
        debug_assert!(
            kept.as_ref().is_none_or(|(_, entry)| packed.unpack().as_ref() == Some(entry))
        );
        kept.map(|(_, entry)| entry).or_else(|| packed.unpack())
    }

    pub fn keep(&mut self, key: Key, packed: &Packed, entry: Entry) {
        if packed.len() <= LARGEST_RECENT {
            self.0[key.0 as usize % RECENT] = Some((packed.clone(), entry));
        }
    }
}
