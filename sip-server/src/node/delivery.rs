//! Takes each message to its entry, here or on another server, and gives the entry its turn.

use std::net::SocketAddr;
use std::time::Duration;

use ebbline_cluster::{GatewayInfo, Key, Seal, SealError, Sender, ServerId, Time};
use ebbline_sip::{Fault, Hex, Message, Method, Writer};

use super::Server;
use super::packed::Packed;
use super::store::{Role, Stored};
use super::wire::{Body, Parcel};
use crate::Identity;
use crate::admission::CAPABILITIES;
use crate::entry::{Entry, Summary};
use crate::hop::Hop;
use crate::incoming::Incoming;
use crate::turn::{Effect, Turn};
use crate::value::{Age, fingerprint};

const MAX_HOPS: u8 = 8;
/// Notes go round a peer that has acknowledged nothing for this many heartbeats.
const DETOUR_BEATS: u32 = 4;
/// Messages are not forwarded to a peer that is this many bytes behind.
const MAX_BACKLOG: usize = 32 << 20;
/// Effects that may wait for followers. Past this, messages are dropped, to be retransmitted.
const MAX_WAITING: u64 = 200_000;
/// Leaves room in a datagram for what the other leg adds.
const MAX_MESSAGE: usize = 62_000;

pub enum Place {
    Here,
    At(ServerId),
    Nowhere,
}

impl Server {
    pub fn handle_datagram(&mut self, now: Time, source: SocketAddr, datagram: &[u8]) {
        self.stats.received += 1;
        let Some((hop, bytes)) = self.vet(now, source, datagram) else {
            return self.stats.untrusted += 1;
        };
        if self.stats.waiting >= MAX_WAITING {
            return self.stats.dropped += 1;
        }
        let Ok(message) = Message::parse(bytes) else {
            return self.stats.malformed += u64::from(!bytes.trim_ascii().is_empty());
        };
        let head = match message.check() {
            Ok(_) if bytes.len() > MAX_MESSAGE => {
                return self.refuse(
                    hop,
                    &message,
                    Fault { status: 513, reason: "Message Too Large" },
                );
            }
            Ok(head) => head,
            Err(fault) => return self.refuse(hop, &message, fault),
        };
        let (key, incoming) =
            (self.settings.key.of_message(&head), Incoming { message: &message, head: &head, hop });
        if message.method() == Some(Method::Options)
            && head.max_forwards == Some(0)
            && head.to_tag.is_none()
        {
            // A gateway's probe asks after this very server, whoever owns its slot.
            self.carry_out(
                key,
                Effect::Send(incoming.reply_hop(), incoming.stateless_response(200, CAPABILITIES)),
            );
        } else if matches!(self.place(key), Place::Here) && !self.holds.is_holding(key) {
            self.take_turn(now, key, |entry, turn| entry.handle_message(turn, &incoming));
        } else {
            self.deliver(now, key, Parcel::Sip(hop, bytes.into()), 0);
        }
    }

    /// The message and its hop, if the sender may speak to this server.
    fn vet<'a>(
        &mut self,
        now: Time,
        source: SocketAddr,
        datagram: &'a [u8],
    ) -> Option<(Hop, &'a [u8])> {
        let ip = source.ip().to_canonical();
        if let Identity::Alone { trusted } = &self.settings.identity
            && !(ip.is_loopback() || trusted.iter().any(|network| network.contains(&ip)))
        {
            return None;
        }
        match Seal::open(&self.settings.key, datagram) {
            Ok((Seal { sender: Sender::Gateway(kind), flow, attempt }, message)) => {
                self.gateways.hear(now, GatewayInfo { kind, sip: source });
                Some((Hop { address: source, gateway: Some(kind), flow, attempt }, message))
            }
            Err(SealError::Missing) if self.settings.is_alone() => {
                Some((Hop::plain(source), datagram))
            }
            _ => None,
        }
    }

    fn refuse(&mut self, hop: Hop, message: &Message<'_>, fault: Fault) {
        self.stats.malformed += 1;
        let Some(via) = message
            .top_via()
            .filter(|_| message.method().is_some_and(|method| method != Method::Ack))
        else {
            return;
        };
        let mut response = Vec::new();
        Writer(&mut response)
            .response_to(message, fault.status, fault.reason, Some(Hex(fingerprint(&[via.raw]))))
            .finish(b"");
        let hop = if hop.gateway.is_some() {
            hop.unpinned()
        } else {
            Hop::plain(via.reply_address(hop.address))
        };
        self.carry_out(Key(0), Effect::Send(hop, response));
    }

    /// Who acts for `key`, as far as this server knows.
    pub(super) fn place(&self, key: Key) -> Place {
        let (assignment, me) = (self.map.get(key.slot()), Some(self.id));
        let server = match assignment.source() {
            None => assignment.owner,
            source if source != me && assignment.owner != me => assignment.owner,
            source if !self.slots[key.slot().index()].is_yielded => source,
            source => match self.store.role(key) {
                Some(Role::Active) => me,
                Some(_) if assignment.owner == me => source,
                _ => assignment.owner,
            },
        };
        server.map_or(Place::Nowhere, |server| {
            if server == self.id { Place::Here } else { Place::At(server) }
        })
    }

    pub(super) fn deliver_parcels(&mut self, now: Time) {
        while let Some((key, parcel)) = self.parcels.pop_front() {
            self.deliver(now, key, parcel, 0);
        }
    }

    pub(super) fn deliver(&mut self, now: Time, key: Key, parcel: Parcel, hops: u8) {
        let Some(parcel) = self.hold(key, parcel) else { return };
        match (self.place(key), parcel) {
            (Place::Here, Parcel::Note(note)) => {
                self.take_turn(now, key, |entry, turn| entry.handle_note(turn, *note))
            }
            (Place::Here, Parcel::Sip(hop, bytes)) => {
                let Ok(message) = Message::parse(&bytes) else { return };
                let Ok(head) = message.check() else { return };
                if let Some(kind) = hop.gateway {
                    self.gateways.hear(now, GatewayInfo { kind, sip: hop.address });
                }
                self.take_turn(now, key, |entry, turn| {
                    entry.handle_message(turn, &Incoming { message: &message, head: &head, hop })
                });
            }
            (Place::At(peer), parcel) if hops < MAX_HOPS && self.can_forward_to(peer) => {
                self.stats.forwarded += 1;
                let may_detour = hops == 0 && matches!(parcel, Parcel::Note(_));
                let peer = if may_detour { self.way_to(peer) } else { peer };
                self.send_to_peer(peer, key.slot(), Body::Forward { key, hops: hops + 1, parcel });
            }
            _ => self.stats.dropped += 1,
        }
    }

    /// A third server if `peer` is silent: new calls need users' entries from all over the cluster,
    /// and must not fail because two servers cannot reach each other.
    fn way_to(&mut self, peer: ServerId) -> ServerId {
        let answers = |id: &ServerId| {
            self.peers.get(id).is_some_and(|session| session.silent_beats < DETOUR_BEATS)
        };
        if answers(&peer) {
            return peer;
        }
        let listed = self.map.roster.servers.iter().map(|server| server.id);
        let others: Vec<ServerId> =
            listed.filter(|id| answers(id) && self.can_forward_to(*id)).collect();
        (self.random.draw() as usize).checked_rem(others.len()).map_or(peer, |at| others[at])
    }

    fn can_forward_to(&self, peer: ServerId) -> bool {
        self.peers
            .get(&peer)
            .is_some_and(|session| session.backlog() < MAX_BACKLOG && !session.is_forsaken)
    }

    /// Unpacks the entry, lets it act, and packs and commits what is left.
    pub(super) fn take_turn(
        &mut self,
        now: Time,
        key: Key,
        act: impl FnOnce(&mut Entry, &mut Turn<'_>),
    ) {
        let has_room = self.has_room(now);
        let stored = self.store.get(key);
        let mut entry: Entry =
            stored.and_then(|stored| self.recent.unpack(key, &stored.packed)).unwrap_or_default();
        let age = stored.map_or(Age(0), |stored| stored.age(now));
        let mut turn = Turn {
            key,
            now: age,
            wall: now,
            settings: &self.settings,
            directory: &self.directory,
            gateways: &self.gateways,
            nonces: &self.nonces,
            random: &mut self.random,
            is_registered: &|user| {
                self.store.get(user).is_some_and(|stored| stored.summary.is_registered)
            },
            has_room,
            refusals: &mut self.overload.refusals,
            offered: 0,
            refused: 0,
            effects: &mut self.effects,
        };
        act(&mut entry, &mut turn);
        let (offered, refused) = (turn.offered, turn.refused);
        for effect in &mut self.effects {
            if let Effect::Record(record) = effect {
                let former =
                    stored.into_iter().flat_map(|stored| &stored.former).map(|stay| &*stay.server);
                record.servers = former.chain([&*self.settings.name]).map(String::from).collect();
            }
        }
        self.count_calls(offered, refused);
        let has_changed = self.put_back(now, key, age, &entry);
        if let Some(stored) = self.store.get(key) {
            self.recent.keep(key, &stored.packed, entry);
        }
        self.commit(now, key, has_changed);
        self.reconsider(now, key);
    }

    /// Returns whether the entry differs from the one stored.
    pub(super) fn put_back(&mut self, now: Time, key: Key, age: Age, entry: &Entry) -> bool {
        let stored = self.store.get(key);
        let Some(summary) = entry.summary() else {
            let was_stored = stored.is_some();
            self.store.remove(key);
            return was_stored;
        };
        // Always ahead, so that no entry can keep the server in one instant for ever.
        let summary = Summary { due: summary.due.max(age + Duration::from_millis(1)), ..summary };
        self.packed.clear();
        // Writing to a vector cannot fail.
        let _ = ebbline_cluster::pack(entry, &mut self.packed);
        if stored.is_some_and(|stored| *stored.packed == self.packed && stored.summary == summary) {
            return false;
        }
        let packed = Packed::new(&self.packed);
        match stored {
            Some(_) => self.store.modify(key, |stored| {
                (stored.summary, stored.packed) = (summary, packed);
                if summary.live_calls == 0 {
                    stored.former = Vec::new();
                }
            }),
            None => self.store.insert(
                key,
                Stored {
                    role: Role::Active,
                    born: now - age.span(),
                    summary,
                    former: Vec::new(),
                    packed,
                },
            ),
        }
        true
    }
}
