//! Seeded randomness, and short stand-ins for long identifiers.

use siphasher::sip::{SipHasher13, SipHasher24};

/// A keyed hash of a counter: tags and Call-IDs must not be predictable (RFC 3261 §19.3).
pub struct Random {
    hasher: SipHasher24,
    count: u64,
}

impl Random {
    pub fn new(seed: [u8; 16]) -> Self {
        Random { hasher: SipHasher24::new_with_key(&seed), count: 0 }
    }

    pub fn draw(&mut self) -> u64 {
        self.count += 1;
        self.hasher.hash(&self.count.to_le_bytes())
    }
}

/// The same on every host and in every release, since entries store it.
pub fn fingerprint(parts: &[&[u8]]) -> u64 {
    // Hashed in one piece, which takes a third of the time that many small writes do.
    let mut lines = Vec::with_capacity(256);
    for part in parts {
        lines.extend_from_slice(part);
        lines.push(b'\n');
    }
    SipHasher13::new().hash(&lines)
}
