//! Gives a slot's entries to its new owner, one call at a time. See "Moving calls" in `docs/architecture.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebbline_cluster::control::{Hold as GatewayHold, Report, Ticket, Window};
use ebbline_cluster::{Assignment, Epoch, Key, Protocol, ServerId, Slot, Time, Transport};
use ebbline_sip::{Message, Method};

use super::Server;
use super::store::Role;
use super::wire::{Body, Parcel};
use crate::entry::Phase;

/// How long a call is held for it to fall quiet, and how long it is then left alone. Together they
/// stay within SIP's first retransmission interval.
const HOLD_LIMIT: Duration = Duration::from_millis(200);
const REST: Duration = Duration::from_millis(300);
/// Entries on their way at once. Few enough that none waits long behind the others.
const MAX_IN_FLIGHT: usize = 256;
/// Taking this many calls at once is part of a large drain, and puts off copying for that long.
const MANY: usize = 8;
const COPY_PAUSE: Duration = Duration::from_millis(20);
/// Bytes held for one call, and for all. What does not fit goes on to whoever has the call.
const MAX_HELD_PER_CALL: usize = 128 << 10;
const MAX_HELD: usize = 64 << 20;

#[derive(Default)]
pub struct Handovers {
    /// The slots of which this server is the source.
    slots: BTreeMap<Slot, Leaving>,
    /// Those whose entries have yet to be looked at.
    to_visit: BTreeSet<Visit>,
    /// The sum over `slots`.
    in_flight: usize,
    holds: BTreeMap<Key, Hold>,
    held_bytes: usize,
    hold_timers: BTreeSet<(Time, Key)>,
    /// Holds to ask of the gateways, without and with `discard`.
    to_ask: [Vec<Key>; 2],
    /// Those asked for, and when.
    tickets: BTreeMap<u64, (Time, Vec<Key>)>,
    tickets_made: u64,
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

struct Hold {
    since: Time,
    until: Option<Time>,
    awaits: Awaits,
    /// `Gip` if, and only if, the gateways hold the call.
    protocol: Protocol,
    discard: bool,
    parcels: Vec<Parcel>,
    bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Awaits {
    Gateways,
    Quiet,
    Target,
    /// Nothing is held.
    NextTry,
}

impl Handovers {
    pub fn is_holding(&self, key: Key) -> bool {
        self.holds.contains_key(&key)
    }

    pub fn next_due(&self) -> Option<Time> {
        self.hold_timers.first().map(|&(due, _)| due)
    }

    pub fn done(&self) -> impl Iterator<Item = Slot> {
        self.slots.iter().filter(|(_, leaving)| leaving.is_done).map(|(&slot, _)| slot)
    }

    fn begin_hold(
        &mut self,
        now: Time,
        key: Key,
        awaits: Awaits,
        protocol: Protocol,
        discard: bool,
    ) {
        let limit = match awaits {
            Awaits::Gateways | Awaits::Quiet => Some(HOLD_LIMIT),
            Awaits::NextTry => Some(REST),
            Awaits::Target => None,
        };
        let until = limit.map(|limit| now + limit);
        self.hold_timers.extend(until.map(|until| (until, key)));
        self.holds.insert(
            key,
            Hold { since: now, until, awaits, protocol, discard, parcels: Vec::new(), bytes: 0 },
        );
    }
}

/// Whether `gip` and `lip` hold it: a request that would start a transaction in the dialog.
fn starts_transaction(message: &[u8]) -> bool {
    let Ok(message) = Message::parse(message) else { return false };
    let is_new = message
        .method()
        .is_some_and(|method| !matches!(method, Method::Ack | Method::Cancel | Method::Prack));
    is_new && message.check().is_ok_and(|head| head.to_tag.is_some())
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
            let (first, last) = slot.keys();
            let held: Vec<Key> =
                self.handovers.holds.range(first..=last).map(|(&key, _)| key).collect();
            held.into_iter().for_each(|key| drop(self.end_hold(key)));
        }
    }

    /// Past its deadline, a slot's remaining calls move by `live`.
    pub(super) fn enforce_deadlines(&mut self, now: Time) {
        let Handovers { slots, to_visit, tickets, .. } = &mut self.handovers;
        for (&slot, leaving) in slots
            .iter_mut()
            .filter(|(_, leaving)| leaving.protocol != Protocol::Live && leaving.deadline <= now)
        {
            leaving.protocol = Protocol::Live;
            to_visit.insert(Visit::to(slot));
        }
        tickets.retain(|_, (asked, _)| now - *asked <= HOLD_LIMIT);
    }

    pub(super) fn advance_handovers(&mut self, now: Time) {
        if !self.handovers.to_visit.is_empty() {
            let asked: usize = self.handovers.tickets.values().map(|(_, keys)| keys.len()).sum();
            let mut in_flight = asked + self.handovers.in_flight;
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
        for discard in [false, true] {
            let keys = std::mem::take(&mut self.handovers.to_ask[usize::from(discard)]);
            if !keys.is_empty() {
                self.handovers.tickets_made += 1;
                let ticket = Ticket { source: self.id, number: self.handovers.tickets_made };
                self.handovers.tickets.insert(ticket.number, (now, keys.clone()));
                self.report(Report::WantHold(GatewayHold { ticket, keys, discard }));
            }
        }
    }

    /// The entry has changed, or gone.
    pub(super) fn reconsider(&mut self, now: Time, key: Key) {
        if self.slots[key.slot().index()].is_yielded {
            self.offer(now, key.slot(), &[key]);
        }
    }

    /// Gives the target those of `keys` that may go now. Returns how much that puts in flight.
    fn offer(&mut self, now: Time, slot: Slot, keys: &[Key]) -> usize {
        let leaving = self.handovers.slots.get(&slot).filter(|leaving| !leaving.has_given_last);
        let Some(&Leaving { target, protocol, discard, .. }) = leaving else { return 0 };
        if self.peers.get(&target).is_some_and(|session| session.is_forsaken) {
            return 0;
        }
        let asked_before = self.handovers.to_ask[usize::from(discard)].len();
        let given: Vec<Key> = keys
            .iter()
            .copied()
            .filter(|&key| self.prepare_to_give(now, key, protocol, discard))
            .collect();
        let asked = self.handovers.to_ask[usize::from(discard)].len() - asked_before;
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

    /// Takes the entry one step towards its move. Returns true if it is now to be given.
    fn prepare_to_give(&mut self, now: Time, key: Key, protocol: Protocol, discard: bool) -> bool {
        let phase = match self.store.get(key) {
            Some(stored) if stored.role == Role::Active => stored.summary.phase,
            Some(_) => return false,
            None => {
                self.end_hold(key);
                return false;
            }
        };
        let awaits = self.handovers.holds.get(&key).map(|hold| hold.awaits);
        match (protocol, phase, awaits) {
            (Protocol::Live, ..) | (_, Phase::Idle, _) | (Protocol::Lip, Phase::Quiet, _) => {}
            (Protocol::Gip, Phase::Quiet, Some(Awaits::Quiet)) => {}
            (Protocol::Lip, Phase::Busy, None) => {
                self.handovers.begin_hold(now, key, Awaits::Quiet, protocol, discard);
                return false;
            }
            (Protocol::Gip, Phase::Quiet | Phase::Busy, None) => {
                self.handovers.begin_hold(now, key, Awaits::Gateways, protocol, discard);
                self.handovers.to_ask[usize::from(discard)].push(key);
                return false;
            }
            _ => return false,
        }
        match self.handovers.holds.get_mut(&key).filter(|hold| hold.awaits != Awaits::NextTry) {
            Some(hold) => (hold.awaits, hold.until) = (Awaits::Target, None),
            None if protocol == Protocol::Lip => {
                self.handovers.begin_hold(now, key, Awaits::Target, protocol, discard)
            }
            None => self.handovers.begin_hold(now, key, Awaits::Target, Protocol::Live, false),
        }
        self.store.modify(key, |stored| stored.role = Role::Given);
        true
    }

    /// Keeps or drops the parcel if its call is held; otherwise gives it back.
    pub(super) fn hold(&mut self, key: Key, parcel: Parcel) -> Option<Parcel> {
        let (Some(hold), Parcel::Sip(hop, message)) = (self.handovers.holds.get_mut(&key), &parcel)
        else {
            return Some(parcel);
        };
        let is_held = match (hold.protocol, hold.awaits) {
            (Protocol::Live, Awaits::Target) => true,
            (Protocol::Lip, Awaits::Quiet) | (_, Awaits::Target) => starts_transaction(message),
            _ => false,
        };
        if is_held && hold.discard && hop.flow.is_none_or(|flow| flow.transport == Transport::Udp) {
            return None;
        }
        if !is_held
            || hold.bytes + message.len() > MAX_HELD_PER_CALL
            || self.handovers.held_bytes > MAX_HELD
        {
            return Some(parcel);
        }
        hold.bytes += message.len();
        self.handovers.held_bytes += message.len();
        hold.parcels.push(parcel);
        None
    }

    /// Lets go what was held, here and at the gateways.
    fn end_hold(&mut self, key: Key) -> Option<Hold> {
        let mut hold = self.handovers.holds.remove(&key)?;
        self.handovers.held_bytes -= hold.bytes;
        self.parcels.extend(hold.parcels.drain(..).map(|parcel| (key, parcel)));
        if hold.protocol == Protocol::Gip && hold.awaits != Awaits::NextTry {
            self.control.released.push(key);
        }
        Some(hold)
    }

    pub(super) fn expire_holds(&mut self, now: Time) {
        while let Some(&(due, key)) =
            self.handovers.hold_timers.first().filter(|(due, _)| *due <= now)
        {
            self.handovers.hold_timers.remove(&(due, key));
            if self.handovers.holds.get(&key).is_some_and(|hold| hold.until == Some(due)) {
                match self.end_hold(key) {
                    Some(Hold { awaits: Awaits::NextTry, .. }) | None => self.reconsider(now, key),
                    Some(hold) => {
                        self.handovers.begin_hold(now, key, Awaits::NextTry, hold.protocol, false)
                    }
                }
            }
        }
    }

    /// Every gateway now holds the calls of this ticket.
    pub(super) fn handle_held(&mut self, now: Time, ticket: Ticket) {
        let Some((asked, keys)) = self.handovers.tickets.remove(&ticket.number) else { return };
        for key in &keys {
            if let Some(hold) = self
                .handovers
                .holds
                .get_mut(key)
                .filter(|hold| hold.awaits == Awaits::Gateways && hold.since <= asked)
            {
                hold.awaits = Awaits::Quiet;
            }
        }
        for of_slot in keys.chunk_by(|one, next| one.slot() == next.slot()) {
            self.offer(now, of_slot[0].slot(), of_slot);
        }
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
