//! The requests that were lately refused for overload.
//!
//! Every copy of a request must get the same answer (RFC 3261 §8.2.7). If a retransmission were
//! let in after the 503, the callee would ring for a caller who has gone.

/// Each id has one place, so a later refusal may push it out: after as many others, on average.
const PLACES: usize = 1 << 17;

#[derive(Default)]
pub struct Refusals(Vec<u64>);

impl Refusals {
    pub fn add(&mut self, transaction: u64) {
        self.0.resize(PLACES, 0);
        self.0[transaction as usize % PLACES] = transaction;
    }

    /// The id is worked out only once something has been refused.
    pub fn has(&self, transaction: impl FnOnce() -> u64) -> bool {
        (!self.0.is_empty()).then(transaction).is_some_and(|id| self.0[id as usize % PLACES] == id)
    }
}
