//! One server: its entries, and its part in the cluster.

mod assignment;
mod control;
mod delivery;
mod export;
mod handover;
mod holds;
mod overload;
mod packed;
mod replication;
mod session;
mod store;
mod wire;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;

use ebbline_cluster::control::Report;
use ebbline_cluster::{Assignment, Epoch, Key, Roster, SLOTS, ServerId, Slot, SlotMap, Time};
pub use export::{Import, ImportError, Survey};
pub use wire::Frame;

use self::control::Control;
use self::handover::Handovers;
use self::holds::Holds;
use self::overload::Overload;
use self::packed::Recent;
use self::replication::SlotState;
use self::session::Session;
use self::store::{Role, Store};
use self::wire::Parcel;
use crate::auth::Nonces;
use crate::hop::Gateways;
use crate::turn::Effect;
use crate::value::Random;
use crate::{CallRecord, Directory, Settings};

/// Timers fired in one go, so that a burst of them does not hold up messages.
const TIMERS_AT_ONCE: usize = 512;

#[derive(Debug)]
#[non_exhaustive]
pub enum Output {
    Datagram {
        to: SocketAddr,
        bytes: Vec<u8>,
    },
    /// Drop it if the link is down: [`Server::handle_peer_up`] sends again what is missing.
    Frame {
        to: ServerId,
        frame: Arc<Frame>,
    },
    Report(Report),
    Record(Box<CallRecord>),
    /// The controller says that this server is done.
    Exit,
}

/// Gauges, then counts since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Ringing and answered calls that it serves.
    pub calls: u64,
    pub registrations: u64,
    /// All that it stores, including copies and what lingers to absorb retransmissions.
    pub entries: u64,
    /// Messages and records that wait for a follower's acknowledgement.
    pub waiting: u64,
    pub offered: u64,
    pub refused: u64,
    pub received: u64,
    /// Datagrams from others than members or trusted peers.
    pub untrusted: u64,
    pub malformed: u64,
    pub forwarded: u64,
    /// Messages that had nowhere to go, or no room to wait.
    pub dropped: u64,
}

pub struct Server {
    id: ServerId,
    settings: Settings,
    directory: Directory,
    nonces: Nonces,
    random: Random,
    map: SlotMap,
    gateways: Gateways,
    store: Store,
    recent: Recent,
    /// By slot.
    slots: Vec<SlotState>,
    peers: BTreeMap<ServerId, Session>,
    /// The peers that may have something to send: a wake-up looks at no others.
    touched: BTreeSet<ServerId>,
    handovers: Handovers,
    holds: Holds,
    control: Control,
    overload: Overload,
    /// Notes and released messages, delivered once the turn that freed them is over.
    parcels: VecDeque<(Key, Parcel)>,
    outputs: Vec<Output>,
    stats: Stats,
    /// Buffers that every turn reuses.
    effects: Vec<Effect>,
    packed: Vec<u8>,
}

impl Server {
    /// `seed` must be secret and differ between servers.
    pub fn new(settings: Settings, directory: Directory, seed: [u8; 16]) -> Server {
        let mut random = Random::new(seed);
        let (id, mut map) = (ServerId(random.draw() as u32), SlotMap::default());
        for slot in Slot::all().filter(|_| settings.is_alone()) {
            map.adopt(
                slot,
                Assignment { epoch: Epoch(1), owner: Some(id), ..Assignment::default() },
            );
        }
        Server {
            id,
            nonces: Nonces::new(&settings.key),
            settings,
            directory,
            random,
            map,
            gateways: Gateways::default(),
            store: Store::default(),
            recent: Recent::default(),
            slots: std::iter::repeat_with(SlotState::default).take(SLOTS).collect(),
            peers: BTreeMap::new(),
            touched: BTreeSet::new(),
            handovers: Handovers::default(),
            holds: Holds::default(),
            control: Control::default(),
            overload: Overload::default(),
            parcels: VecDeque::new(),
            outputs: Vec::new(),
            stats: Stats::default(),
            effects: Vec::new(),
            packed: Vec::new(),
        }
    }

    /// It changes if the server is expelled, and then every link to a peer must be made anew.
    pub fn id(&self) -> ServerId {
        self.id
    }

    pub fn roster(&self) -> &Roster {
        &self.map.roster
    }

    /// The slot's assignment, as far as this server knows.
    pub fn assignment(&self, slot: Slot) -> Assignment {
        *self.map.get(slot)
    }

    /// Whether it has an entry under `key` whose timers it runs.
    pub fn acts_for(&self, key: Key) -> bool {
        self.store.role(key) == Some(Role::Active)
    }

    /// Calls already ringing or answered go on as they are.
    pub fn set_directory(&mut self, directory: Directory) {
        self.directory = directory;
    }

    pub fn stats(&self) -> Stats {
        Stats {
            calls: self.store.calls(),
            registrations: self.store.registrations(),
            entries: self.store.len(),
            ..self.stats
        }
    }

    pub fn next_deadline(&self) -> Option<Time> {
        [self.store.next_due(), self.holds.next_due(), self.control.next_heartbeat()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn handle_timeout(&mut self, now: Time) {
        for _ in 0..TIMERS_AT_ONCE {
            let Some(key) = self.store.first_due(now) else { break };
            self.take_turn(now, key, |entry, turn| entry.handle_timeout(turn));
        }
        self.expire_holds(now);
        self.beat_if_due(now);
    }

    /// Finishes the work that the inputs since the last call began, and yields what comes of it.
    pub fn drain(&mut self, now: Time) -> impl Iterator<Item = Output> + '_ {
        self.deliver_parcels(now);
        self.advance_handovers(now);
        self.deliver_parcels(now);
        self.send_snapshots(now);
        self.flush_urgent_frames();
        self.flush_reports();
        self.outputs.drain(..)
    }
}
