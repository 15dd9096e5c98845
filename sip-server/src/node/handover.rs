//! Gives a slot's entries to its new owner, one call at a time. See "Moving calls" in `docs/architecture.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebbline_cluster::control::Window;
use ebbline_cluster::{Assignment, Epoch, Key, Protocol, ServerId, Slot, Time};

use super::Server;
use super::store::Role;
use super::wire::Body;

/// Entries on their way at once. Few enough that none waits long behind the others.
const MAX_IN_FLIGHT: usize = 256;
/// Taking this many calls at once is part of a large drain, and puts off copying for that long.
const MANY: usize = 8;
const COPY_PAUSE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Handovers {
    /// The slots of which this server is the source.
    slots: BTreeMap<Slot, Leaving>,
    /// Those whose entries have yet to be looked at.
    to_visit: BTreeSet<Visit>,
    /// The sum over `slots`.
    in_flight: usize,
    /// Until then no snapshot is sent: calls wait for a hand-over, and none for a copy.
    pub busy_until: Time,
}

/// Orders slots by their numbers read backwards. Neighbours mostly share a target, and so all
/// targets take calls throughout, which keeps them from copying to each other meanwhile.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Visit(u16, Slot);

impl Visit {
    fn to(slot: Slot) -> Visit {
        Visit(u16::from(slot).reverse_bits(), slot)
    }
}

struct Leaving {
    target: ServerId,
    protocol: Protocol,
    discard: bool,
    deadline: Time,
    in_flight: usize,
    has_given_last: bool,
    is_done: bool,
}

impl Handovers {
    pub fn done(&self) -> impl Iterator<Item = Slot> {
        self.slots.iter().filter(|(_, leaving)| leaving.is_done).map(|(&slot, _)| slot)
    }
}

impl Server {
    /// Also when the terms of a hand-over under way change.
    pub(super) fn start_giving(&mut self, now: Time, slot: Slot, assignment: &Assignment) {
        let (Some(target), Some(terms)) = (assignment.owner, assignment.handover) else { return };
        let (protocol, discard, deadline) =
            (terms.protocol, terms.discard, now + Duration::from_millis(terms.deadline_ms.into()));
        let fresh = Leaving {
            target,
            protocol,
            discard,
            deadline,
            in_flight: 0,
            has_given_last: false,
            is_done: false,
        };
        let leaving = self.handovers.slots.entry(slot).or_insert(fresh);
        (leaving.protocol, leaving.discard, leaving.deadline) = (protocol, discard, deadline);
        if leaving.is_done {
            self.control.handed_over.push((slot, assignment.epoch));
        }
        self.handovers.to_visit.insert(Visit::to(slot));
    }

    pub(super) fn stop_giving(&mut self, slot: Slot) {
        if let Some(leaving) = self.handovers.slots.remove(&slot) {
            self.handovers.in_flight -= leaving.in_flight;
            self.handovers.to_visit.remove(&Visit::to(slot));
            self.end_holds_in(slot);
        }
    }

    /// Past its deadline, a slot's remaining calls move by `live`.
    pub(super) fn enforce_deadlines(&mut self, now: Time) {
        let Handovers { slots, to_visit, .. } = &mut self.handovers;
        for (&slot, leaving) in slots
            .iter_mut()
            .filter(|(_, leaving)| leaving.protocol != Protocol::Live && leaving.deadline <= now)
        {
            leaving.protocol = Protocol::Live;
            to_visit.insert(Visit::to(slot));
        }
        self.holds.forget_old_tickets(now);
    }

    pub(super) fn advance_handovers(&mut self, now: Time) {
        if !self.handovers.to_visit.is_empty() {
            let mut in_flight = self.holds.unconfirmed() + self.handovers.in_flight;
            while in_flight < MAX_IN_FLIGHT
                && let Some(Visit(_, slot)) = self.handovers.to_visit.pop_first()
            {
                in_flight += self.offer(
                    now,
                    slot,
                    &self.store.keys_in_slot(slot, |role| role == Role::Active),
                );
            }
        }
        self.ask_gateways(now);
    }

    /// The entry has changed, or gone.
    pub(super) fn reconsider(&mut self, now: Time, key: Key) {
        if self.slots[key.slot().index()].is_yielded {
            self.offer(now, key.slot(), &[key]);
        }
    }

    /// Gives the target those of `keys` that may go now. Returns how much that puts in flight.
    pub(super) fn offer(&mut self, now: Time, slot: Slot, keys: &[Key]) -> usize {
        let leaving = self.handovers.slots.get(&slot).filter(|leaving| !leaving.has_given_last);
        let Some(&Leaving { target, protocol, discard, .. }) = leaving else { return 0 };
        if self.peers.get(&target).is_some_and(|session| session.is_forsaken) {
            return 0;
        }
        let asked_before = self.holds.unasked();
        let given: Vec<Key> = keys
            .iter()
            .copied()
            .filter(|&key| self.prepare_to_give(now, key, protocol, discard))
            .collect();
        let asked = self.holds.unasked() - asked_before;
        let is_last = self.store.count_in_slot(slot, |role| role == Role::Active) == 0;
        let was_yielded = std::mem::replace(&mut self.slots[slot.index()].is_yielded, true);
        if given.is_empty() && was_yielded && !is_last {
            return asked;
        }
        let count = given.len() + 1;
        if let Some(leaving) = self.handovers.slots.get_mut(&slot) {
            (leaving.in_flight, leaving.has_given_last) = (leaving.in_flight + count, is_last);
            self.handovers.in_flight += count;
        }
        self.send_to_peer(target, slot, Body::Give { keys: given, is_last });
        asked + count
    }

    /// As the target: the entries are here already, as copies.
    pub(super) fn take(
        &mut self,
        now: Time,
        source: ServerId,
        slot: Slot,
        keys: Vec<Key>,
        is_last: bool,
    ) {
        if self.map.get(slot).source() != Some(source) {
            return;
        }
        self.slots[slot.index()].is_yielded = true;
        if keys.len() >= MANY {
            self.handovers.busy_until = now + COPY_PAUSE;
        }
        let former = self.name_of(Some(source));
        for &key in keys.iter().filter(|key| key.slot() == slot) {
            self.store.modify(key, |stored| {
                stored.leave(now, &former);
                stored.role = Role::Active;
            });
        }
        self.send_to_peer(source, slot, Body::Took { keys, is_last });
    }

    pub(super) fn handle_took(
        &mut self,
        now: Time,
        target: ServerId,
        slot: Slot,
        keys: &[Key],
        is_last: bool,
    ) {
        let Some(leaving) =
            self.handovers.slots.get_mut(&slot).filter(|leaving| leaving.target == target)
        else {
            return;
        };
        let landed = leaving.in_flight.min(keys.len() + 1);
        leaving.in_flight -= landed;
        self.handovers.in_flight -= landed;
        leaving.is_done |= is_last;
        let name = self.settings.name.as_str().into();
        for &key in keys {
            let mut live_calls = 0;
            self.store.modify(key, |stored| {
                if stored.role == Role::Given {
                    stored.leave(now, &name);
                    (stored.role, live_calls) = (Role::Copy, stored.summary.live_calls);
                }
            });
            if let Some(hold) = self.end_hold(key).filter(|_| live_calls > 0) {
                let window = Window {
                    key,
                    micros: u32::try_from((now - hold.since).as_micros()).unwrap_or(u32::MAX),
                };
                self.control
                    .moved
                    .entry((target, hold.protocol))
                    .or_default()
                    .extend(std::iter::repeat_n(window, live_calls.into()));
            }
        }
        if is_last {
            let epoch: Epoch = self.map.get(slot).epoch;
            self.control.handed_over.push((slot, epoch));
        }
    }
}
