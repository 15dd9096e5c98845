//! Streams changed entries to a slot's followers, and holds back effects until they have them.

use std::collections::VecDeque;

use ebbline_cluster::{Key, Seal, Sender, ServerId, Slot, Time};

use super::session::Session;
use super::store::{Role, Stored};
use super::wire::{Body, Envelope, Frame, Parcel, Replica};
use super::{Output, Server};
use crate::turn::Effect;

/// Snapshots wait while this much is on its way to the peer, since live calls queue behind them.
const COPY_WINDOW: usize = 1 << 20;

#[derive(Default)]
pub struct SlotState {
    /// Effects in the order of their turns.
    waiting: VecDeque<Waiting>,
    /// As owner: the joining server has had its snapshot, and so follows.
    pub joining_follows: bool,
    /// As the joining server: the snapshot of this epoch has come.
    pub is_synced: bool,
    /// In a hand-over, on both sides: new entries are now the target's.
    pub is_yielded: bool,
}

struct Waiting {
    /// Each follower, with the frame that it must acknowledge.
    needs: [Option<(ServerId, u64)>; 2],
    key: Key,
    effect: Effect,
}

impl Server {
    /// For a change that may give it something to send.
    pub(super) fn session(&mut self, peer: ServerId) -> &mut Session {
        self.touched.insert(peer);
        self.peers.entry(peer).or_default()
    }

    pub(super) fn send_to_peer(&mut self, peer: ServerId, slot: Slot, body: Body) {
        let envelope = Envelope { slot, assignment: *self.map.get(slot), body };
        self.session(peer).push(envelope, true);
    }

    fn followers(&self, slot: Slot) -> [Option<ServerId>; 2] {
        let assignment = self.map.get(slot);
        let partner =
            if assignment.owner == Some(self.id) { assignment.standby } else { assignment.owner };
        [partner, assignment.joining.filter(|_| self.slots[slot.index()].joining_follows)]
    }

    /// Ends a turn: tells the followers, and lets out its effects once they have answered.
    pub(super) fn commit(&mut self, now: Time, key: Key, has_changed: bool) {
        let (slot, has_effects) = (key.slot(), !self.effects.is_empty());
        let needs = self.followers(slot).map(|follower| {
            let follower = follower.filter(|_| has_changed || has_effects)?;
            let body = match has_changed {
                true => Body::Update(key, self.store.get(key).map(|stored| stored.replica(now))),
                false => Body::Check,
            };
            let envelope = Envelope { slot, assignment: *self.map.get(slot), body };
            let session = Some(self.session(follower)).filter(|session| !session.is_forsaken)?;
            session.push(envelope, has_effects);
            has_effects.then(|| (follower, session.wait_for(slot)))
        });
        let mut effects = std::mem::take(&mut self.effects);
        for effect in effects.drain(..) {
            let waiting = &mut self.slots[slot.index()].waiting;
            if needs == [None, None] && waiting.is_empty() {
                self.carry_out(key, effect);
            } else {
                waiting.push_back(Waiting { needs, key, effect });
                self.stats.waiting += 1;
            }
        }
        self.effects = effects;
    }

    pub(super) fn release_waiting(&mut self, slot: Slot) {
        loop {
            let (assignment, peers) = (self.map.get(slot), &self.peers);
            let is_met = |&(peer, frame): &(ServerId, u64)| {
                !assignment.is_held_by(peer)
                    || peers.get(&peer).is_some_and(|session| {
                        session.is_forsaken || session.has_acknowledged(frame)
                    })
            };
            let waiting = &mut self.slots[slot.index()].waiting;
            let Some(free) = waiting.pop_front_if(|first| first.needs.iter().flatten().all(is_met))
            else {
                return;
            };
            self.stats.waiting -= 1;
            self.carry_out(free.key, free.effect);
        }
    }

    /// The slot is no longer this server's, so what it had not yet said must never be said.
    pub(super) fn discard_waiting(&mut self, slot: Slot) {
        self.stats.waiting -= std::mem::take(&mut self.slots[slot.index()].waiting).len() as u64;
    }

    pub(super) fn carry_out(&mut self, key: Key, effect: Effect) {
        match effect {
            Effect::Send(hop, mut bytes) => {
                if hop.gateway.is_some() {
                    let sender =
                        Sender::Server { slot: key.slot(), epoch: self.map.get(key.slot()).epoch };
                    Seal { sender, flow: hop.flow, attempt: hop.attempt }
                        .append(&self.settings.key, &mut bytes);
                }
                self.outputs
                    .push(Output::Datagram { to: self.gateways.address_for(&hop, key), bytes });
            }
            Effect::Note(to, note) => self.parcels.push_back((to, Parcel::Note(Box::new(note)))),
            Effect::Record(record) => self.outputs.push(Output::Record(record)),
        }
    }

    pub(super) fn send_snapshots(&mut self, now: Time) {
        if now < self.handovers.busy_until {
            return;
        }
        for &peer in &self.touched {
            let Some(session) = self.peers.get_mut(&peer).filter(|it| !it.is_forsaken) else {
                continue;
            };
            while session.backlog() < COPY_WINDOW
                && let Some(slot) = session.to_copy.pop_front()
            {
                let assignment = *self.map.get(slot);
                if assignment.owner == Some(self.id) && assignment.joining == Some(peer) {
                    let entries = self
                        .store
                        .in_slot(slot)
                        .map(|(key, stored)| (key, stored.replica(now)))
                        .collect();
                    session
                        .push(Envelope { slot, assignment, body: Body::Snapshot(entries) }, true);
                    self.slots[slot.index()].joining_follows = true;
                }
            }
        }
    }

    pub(super) fn flush_urgent_frames(&mut self) {
        self.touched.retain(|&to| {
            let Some(session) = self.peers.get_mut(&to) else { return false };
            self.outputs.extend(session.flush(false).map(|frame| Output::Frame { to, frame }));
            !session.to_copy.is_empty()
        });
    }

    pub(super) fn flush_all_frames(&mut self) {
        for (&to, session) in &mut self.peers {
            self.outputs.extend(session.flush(true).map(|frame| Output::Frame { to, frame }));
        }
    }

    /// A new link to `peer` is up. Frames given out before this call belong to the old one.
    pub fn handle_peer_up(&mut self, peer: ServerId) {
        self.touched.insert(peer);
        let frames = self.peers.get_mut(&peer).into_iter().flat_map(Session::resume);
        self.outputs.extend(frames.map(|frame| Output::Frame { to: peer, frame }));
    }

    /// The other end has closed the link, as its kernel does when it dies. Mere silence is not this.
    pub fn handle_peer_closed(&mut self, peer: ServerId) {
        if let Some(session) = self.peers.get_mut(&peer) {
            session.closed_beats = Some(0);
        }
    }

    pub fn handle_frame(&mut self, now: Time, from: ServerId, frame: Frame) {
        // A stream that does not start at its beginning is from a server that the cluster has given up.
        if from == self.id || (frame.number > 1 && !self.peers.contains_key(&from)) {
            return;
        }
        let Some(is_new) = self.session(from).receive(&frame) else { return };
        for envelope in frame.envelopes.into_iter().filter(|_| is_new) {
            self.handle_envelope(now, from, envelope);
        }
        for slot in self.session(from).acknowledge(frame.ack) {
            self.release_waiting(slot);
        }
    }

    fn handle_envelope(
        &mut self,
        now: Time,
        from: ServerId,
        Envelope { slot, assignment, body }: Envelope,
    ) {
        self.adopt(now, slot, assignment);
        let current = *self.map.get(slot);
        let is_wanted = current.is_held_by(self.id)
            && (current.owner == Some(from) || current.source() == Some(from));
        match body {
            Body::Refusal => {}
            Body::Forward { key, hops, parcel } => self.deliver(now, key, parcel, hops),
            _ if !is_wanted => self.send_to_peer(from, slot, Body::Refusal),
            Body::Check => {}
            Body::Update(key, replica) => self.store_copy(now, slot, key, replica),
            Body::Snapshot(entries)
                if current.epoch == assignment.epoch && current.joining == Some(self.id) =>
            {
                let copies = entries.into_iter().filter(|(key, _)| key.slot() == slot);
                let copies =
                    copies.map(|(key, it)| (key, Stored::from_replica(now, Role::Copy, it)));
                self.store.replace_slot(slot, copies.collect());
                self.slots[slot.index()].is_synced = true;
                self.control.synced.push((slot, current.epoch));
            }
            Body::Snapshot(_) => {}
            Body::Give { keys, is_last } => self.take(now, from, slot, keys, is_last),
            Body::Took { keys, is_last } => self.handle_took(now, from, slot, &keys, is_last),
        }
    }

    fn store_copy(&mut self, now: Time, slot: Slot, key: Key, replica: Option<Replica>) {
        match replica {
            _ if key.slot() != slot || self.store.role(key) == Some(Role::Active) => {}
            Some(replica) => self.store.insert(key, Stored::from_replica(now, Role::Copy, replica)),
            None => self.store.remove(key),
        }
    }
}
