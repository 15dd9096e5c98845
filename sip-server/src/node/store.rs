//! The packed entries, with the timers and counts that follow from them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ebbline_cluster::{Key, SLOTS, Slot, Time};

use super::packed::Packed;
use super::wire::{Replica, Stay};
use crate::entry::Summary;
use crate::value::Age;

/// Former homes remembered for a call: the first, and the latest.
const MAX_STAYS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// This server acts for it.
    Active,
    /// It has been given to the target, which has not confirmed yet.
    Given,
    Copy,
}

impl Role {
    const ALL: [Role; 3] = [Role::Active, Role::Given, Role::Copy];
}

#[derive(Clone, Debug)]
pub struct Stored {
    pub role: Role,
    pub born: Time,
    pub summary: Summary,
    pub former: Vec<Stay>,
    pub packed: Packed,
}

impl Stored {
    pub fn from_replica(now: Time, role: Role, replica: Replica) -> Stored {
        let Replica { age_micros, summary, former, packed } = replica;
        Stored { role, born: now - Duration::from_micros(age_micros), summary, former, packed }
    }

    pub fn replica(&self, now: Time) -> Replica {
        let age_micros = (now - self.born).as_micros() as u64;
        Replica {
            age_micros,
            summary: self.summary,
            former: self.former.clone(),
            packed: self.packed.clone(),
        }
    }

    pub fn age(&self, now: Time) -> Age {
        Age(0) + (now - self.born)
    }

    /// Notes that its calls have just left `server`.
    pub fn leave(&mut self, now: Time, server: &Arc<str>) {
        if self.summary.live_calls > 0 {
            if self.former.len() >= MAX_STAYS {
                self.former.remove(1);
            }
            self.former.reserve_exact(1);
            self.former.push(Stay { server: server.clone(), until: self.age(now) });
        }
    }
}

pub struct Store {
    /// By slot, so that a whole slot comes or goes in one step.
    slots: Vec<BTreeMap<Key, Stored>>,
    index: Index,
}

impl Default for Store {
    fn default() -> Self {
        Store { slots: vec![BTreeMap::new(); SLOTS], index: Index::new() }
    }
}

struct Index {
    /// Of active entries only: a copy's timer is its owner's business.
    timers: BTreeSet<(Time, Key)>,
    /// For each slot, its entries by role, which spares most changes of assignment a look at them.
    roles: Vec<[u32; Role::ALL.len()]>,
    entries: u64,
    calls: u64,
    registrations: u64,
}

impl Index {
    fn new() -> Index {
        let roles = vec![Default::default(); SLOTS];
        Index { timers: BTreeSet::new(), roles, entries: 0, calls: 0, registrations: 0 }
    }

    fn add(&mut self, key: Key, stored: &Stored) {
        self.entries += 1;
        self.roles[key.slot().index()][stored.role as usize] += 1;
        if stored.role == Role::Active {
            self.timers.insert((stored.born + stored.summary.due.span(), key));
        }
        if stored.role != Role::Copy {
            self.calls += u64::from(stored.summary.live_calls);
            self.registrations += u64::from(stored.summary.is_registered);
        }
    }

    fn remove(&mut self, key: Key, stored: &Stored) {
        self.entries -= 1;
        self.roles[key.slot().index()][stored.role as usize] -= 1;
        if stored.role == Role::Active {
            self.timers.remove(&(stored.born + stored.summary.due.span(), key));
        }
        if stored.role != Role::Copy {
            self.calls -= u64::from(stored.summary.live_calls);
            self.registrations -= u64::from(stored.summary.is_registered);
        }
    }
}

impl Store {
    pub fn get(&self, key: Key) -> Option<&Stored> {
        self.slots[key.slot().index()].get(&key)
    }

    pub fn role(&self, key: Key) -> Option<Role> {
        self.get(key).map(|stored| stored.role)
    }

    pub fn insert(&mut self, key: Key, stored: Stored) {
        let index = &mut self.index;
        let place =
            self.slots[key.slot().index()].entry(key).and_modify(|old| index.remove(key, old));
        index.add(key, &stored);
        place.insert_entry(stored);
    }

    pub fn remove(&mut self, key: Key) {
        if let Some(stored) = self.slots[key.slot().index()].remove(&key) {
            self.index.remove(key, &stored);
        }
    }

    pub fn modify(&mut self, key: Key, change: impl FnOnce(&mut Stored)) {
        if let Some(stored) = self.slots[key.slot().index()].get_mut(&key) {
            self.index.remove(key, stored);
            change(stored);
            self.index.add(key, stored);
        }
    }

    pub fn in_slot(&self, slot: Slot) -> impl Iterator<Item = (Key, &Stored)> {
        self.slots[slot.index()].iter().map(|(&key, stored)| (key, stored))
    }

    pub fn count_in_slot(&self, slot: Slot, wanted: impl Fn(Role) -> bool) -> usize {
        let roles = Role::ALL.into_iter().filter(|&role| wanted(role));
        roles.map(|role| self.index.roles[slot.index()][role as usize] as usize).sum()
    }

    pub fn keys_in_slot(&self, slot: Slot, wanted: impl Fn(Role) -> bool) -> Vec<Key> {
        let found = self.in_slot(slot).filter(|(_, stored)| wanted(stored.role));
        found.map(|(key, _)| key).take(self.count_in_slot(slot, &wanted)).collect()
    }

    pub fn clear_slot(&mut self, slot: Slot) {
        self.replace_slot(slot, BTreeMap::new());
    }

    /// Every key of `entries` must be in `slot`.
    pub fn replace_slot(&mut self, slot: Slot, entries: BTreeMap<Key, Stored>) {
        for (key, stored) in std::mem::replace(&mut self.slots[slot.index()], entries) {
            self.index.remove(key, &stored);
        }
        self.slots[slot.index()].iter().for_each(|(&key, stored)| self.index.add(key, stored));
    }

    pub fn served(&self) -> impl Iterator<Item = (Key, &Stored)> {
        self.slots
            .iter()
            .flatten()
            .filter(|(_, stored)| stored.role != Role::Copy)
            .map(|(&key, stored)| (key, stored))
    }

    pub fn next_due(&self) -> Option<Time> {
        self.index.timers.first().map(|&(due, _)| due)
    }

    pub fn first_due(&self, now: Time) -> Option<Key> {
        self.index.timers.first().filter(|(due, _)| *due <= now).map(|&(_, key)| key)
    }

    pub fn len(&self) -> u64 {
        self.index.entries
    }

    pub fn calls(&self) -> u64 {
        self.index.calls
    }

    pub fn registrations(&self) -> u64 {
        self.index.registrations
    }
}
