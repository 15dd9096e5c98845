//! Holds a call's new requests while it moves: here, or for `gip` at the gateways.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebbline_cluster::control::{Hold as GatewayHold, Report, Ticket};
use ebbline_cluster::{Key, Protocol, Slot, Time, Transport};
use ebbline_sip::{Message, Method};

use super::Server;
use super::store::Role;
use super::wire::Parcel;
use crate::entry::Phase;

/// How long a call is held for it to fall quiet, and how long it is then left alone. Together they
/// stay within SIP's first retransmission interval.
const HOLD_LIMIT: Duration = Duration::from_millis(200);
const REST: Duration = Duration::from_millis(300);
/// Bytes held for one call, and for all. What does not fit goes on to whoever has the call.
const MAX_HELD_PER_CALL: usize = 128 << 10;
const MAX_HELD: usize = 64 << 20;

#[derive(Default)]
pub struct Holds {
    by_key: BTreeMap<Key, Hold>,
    held_bytes: usize,
    timers: BTreeSet<(Time, Key)>,
    /// Holds to ask of the gateways, without and with `discard`.
    to_ask: [Vec<Key>; 2],
    /// Those asked for, and when.
    tickets: BTreeMap<u64, (Time, Vec<Key>)>,
    tickets_made: u64,
}

pub struct Hold {
    pub since: Time,
    until: Option<Time>,
    awaits: Awaits,
    /// `Gip` if, and only if, the gateways hold the call.
    pub protocol: Protocol,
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

impl Holds {
    pub fn is_holding(&self, key: Key) -> bool {
        self.by_key.contains_key(&key)
    }

    pub fn next_due(&self) -> Option<Time> {
        self.timers.first().map(|&(due, _)| due)
    }

    /// Calls that the gateways have yet to be asked to hold.
    pub fn unasked(&self) -> usize {
        self.to_ask.iter().map(Vec::len).sum()
    }

    /// Calls that they have been asked to hold, and have not answered for.
    pub fn unconfirmed(&self) -> usize {
        self.tickets.values().map(|(_, keys)| keys.len()).sum()
    }

    pub fn forget_old_tickets(&mut self, now: Time) {
        self.tickets.retain(|_, (asked, _)| now - *asked <= HOLD_LIMIT);
    }

    fn begin(&mut self, now: Time, key: Key, awaits: Awaits, protocol: Protocol, discard: bool) {
        let limit = match awaits {
            Awaits::Gateways | Awaits::Quiet => Some(HOLD_LIMIT),
            Awaits::NextTry => Some(REST),
            Awaits::Target => None,
        };
        let until = limit.map(|limit| now + limit);
        self.timers.extend(until.map(|until| (until, key)));
        self.by_key.insert(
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
    /// Takes the entry one step towards its move. Returns true if it is now to be given.
    pub(super) fn prepare_to_give(
        &mut self,
        now: Time,
        key: Key,
        protocol: Protocol,
        discard: bool,
    ) -> bool {
        let phase = match self.store.get(key) {
            Some(stored) if stored.role == Role::Active => stored.summary.phase,
            Some(_) => return false,
            None => {
                self.end_hold(key);
                return false;
            }
        };
        let awaits = self.holds.by_key.get(&key).map(|hold| hold.awaits);
        match (protocol, phase, awaits) {
            (Protocol::Live, ..) | (_, Phase::Idle, _) | (Protocol::Lip, Phase::Quiet, _) => {}
            (Protocol::Gip, Phase::Quiet, Some(Awaits::Quiet)) => {}
            (Protocol::Lip, Phase::Busy, None) => {
                self.holds.begin(now, key, Awaits::Quiet, protocol, discard);
                return false;
            }
            (Protocol::Gip, Phase::Quiet | Phase::Busy, None) => {
                self.holds.begin(now, key, Awaits::Gateways, protocol, discard);
                self.holds.to_ask[usize::from(discard)].push(key);
                return false;
            }
            _ => return false,
        }
        match self.holds.by_key.get_mut(&key).filter(|hold| hold.awaits != Awaits::NextTry) {
            Some(hold) => (hold.awaits, hold.until) = (Awaits::Target, None),
            None if protocol == Protocol::Lip => {
                self.holds.begin(now, key, Awaits::Target, protocol, discard)
            }
            None => self.holds.begin(now, key, Awaits::Target, Protocol::Live, false),
        }
        self.store.modify(key, |stored| stored.role = Role::Given);
        true
    }

    pub(super) fn ask_gateways(&mut self, now: Time) {
        for discard in [false, true] {
            let keys = std::mem::take(&mut self.holds.to_ask[usize::from(discard)]);
            if !keys.is_empty() {
                self.holds.tickets_made += 1;
                let ticket = Ticket { source: self.id, number: self.holds.tickets_made };
                self.holds.tickets.insert(ticket.number, (now, keys.clone()));
                self.report(Report::WantHold(GatewayHold { ticket, keys, discard }));
            }
        }
    }

    /// Keeps or drops the parcel if its call is held; otherwise gives it back.
    pub(super) fn hold(&mut self, key: Key, parcel: Parcel) -> Option<Parcel> {
        let (Some(hold), Parcel::Sip(hop, message)) = (self.holds.by_key.get_mut(&key), &parcel)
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
            || self.holds.held_bytes > MAX_HELD
        {
            return Some(parcel);
        }
        hold.bytes += message.len();
        self.holds.held_bytes += message.len();
        hold.parcels.push(parcel);
        None
    }

    /// Lets go what was held, here and at the gateways.
    pub(super) fn end_hold(&mut self, key: Key) -> Option<Hold> {
        let mut hold = self.holds.by_key.remove(&key)?;
        self.holds.held_bytes -= hold.bytes;
        self.parcels.extend(hold.parcels.drain(..).map(|parcel| (key, parcel)));
        if hold.protocol == Protocol::Gip && hold.awaits != Awaits::NextTry {
            self.control.released.push(key);
        }
        Some(hold)
    }

    pub(super) fn expire_holds(&mut self, now: Time) {
        while let Some(&(due, key)) = self.holds.timers.first().filter(|(due, _)| *due <= now) {
            self.holds.timers.remove(&(due, key));
            if self.holds.by_key.get(&key).is_some_and(|hold| hold.until == Some(due)) {
                match self.end_hold(key) {
                    Some(Hold { awaits: Awaits::NextTry, .. }) | None => self.reconsider(now, key),
                    Some(hold) => self.holds.begin(now, key, Awaits::NextTry, hold.protocol, false),
                }
            }
        }
    }

    /// Every gateway now holds the calls of this ticket.
    pub(super) fn handle_held(&mut self, now: Time, ticket: Ticket) {
        let Some((asked, keys)) = self.holds.tickets.remove(&ticket.number) else { return };
        for key in &keys {
            if let Some(hold) = self
                .holds
                .by_key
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

    pub(super) fn end_holds_in(&mut self, slot: Slot) {
        let (first, last) = slot.keys();
        let held: Vec<Key> = self.holds.by_key.range(first..=last).map(|(&key, _)| key).collect();
        held.into_iter().for_each(|key| drop(self.end_hold(key)));
    }
}
