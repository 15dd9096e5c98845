//! The controller's core: no socket, clock or global randomness.
//!
//! Drive it so: give [`Controller::handle`] one input or several, call [`Controller::poll`] until it
//! returns `None`, and feed [`Input::Tick`] at [`Controller::deadline`]. A tick that comes late is
//! taken for a pause of the controller itself, and is not held against any server.
//!
//! It is a reconciler. `plan` says who should hold each slot, and `slots` takes the one step towards
//! that which the slot's assignment allows, so a controller restarted from its state just carries on.

mod drains;
mod enrolment;
mod health;
mod holds;
mod interface;
mod migrations;
mod moves;
mod plan;
mod publish;
mod questions;
mod size;
mod slots;
mod state;
mod status;
mod table;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ebbline_cluster::control::Report;
use ebbline_cluster::{Assignment, ClusterId, Handover, SLOTS, ServerId, Slot, Time};

pub use interface::{
    Config, Input, LinkId, MAX_SERVERS, Outcome, Output, Placement, Refusal, Request, RequestId,
    recovery_wait, terms,
};
pub use state::{State, StateError};

use crate::view::{Event, EventKind};
use health::Member;
use publish::{Peer, Role};

const TICK: Duration = Duration::from_millis(100);
/// Members find a restarted controller within this time.
const RECONNECT: Duration = Duration::from_secs(1);
const MAX_EVENTS: usize = 500;

pub struct Controller {
    config: Config,
    cluster: ClusterId,
    now: Time,
    started: Time,
    /// It started from a stored state.
    resumed: bool,
    next_tick: Time,
    members: BTreeMap<ServerId, Member>,
    peers: BTreeMap<LinkId, Peer>,
    /// Since when a controller without state has waited for the servers to tell it the map.
    rebuild: Option<Time>,
    /// Pairs that could not reach each other, lower id first, and when to try them again.
    avoided: BTreeMap<(ServerId, ServerId), Time>,
    table: table::Table,
    sizing: size::Sizing,
    roll: Option<drains::Roll>,
    moves: moves::Moves,
    ledger: migrations::Ledger,
    holds: holds::Holds,
    polls: BTreeMap<RequestId, questions::Poll>,
    publisher: publish::Publisher,
    outputs: VecDeque<Output>,
    events: VecDeque<Event>,
    offered: u64,
    refused: u64,
    /// Something has happened that may let a slot, a drain or a request advance.
    stirred: bool,
}

impl Controller {
    /// `fresh` must be random. It becomes the cluster's id if there is no stored state.
    pub fn new(mut config: Config, now: Time, stored: Option<State>, fresh: ClusterId) -> Self {
        config.slots = config.slots.clamp(1, SLOTS);
        let rebuild = stored.is_none().then_some(now);
        let state = stored.unwrap_or_else(|| State {
            cluster: fresh,
            size: state::Size::default(),
            servers: Vec::new(),
            instances: BTreeMap::new(),
            slots: Vec::new(),
        });
        let members = state.servers.into_iter().map(|record| {
            (record.info.id, Member { listed: true, ..Member::new(record, now + RECONNECT) })
        });
        let mut controller = Controller {
            cluster: state.cluster,
            now,
            started: now,
            resumed: rebuild.is_none(),
            next_tick: now,
            members: members.collect(),
            peers: BTreeMap::new(),
            rebuild,
            avoided: BTreeMap::new(),
            table: table::Table::new(state.slots, config.slots),
            sizing: size::Sizing::new(state.size, state.instances, &config),
            roll: None,
            moves: moves::Moves::default(),
            ledger: migrations::Ledger::default(),
            holds: holds::Holds::default(),
            polls: BTreeMap::new(),
            publisher: publish::Publisher::new(now),
            outputs: VecDeque::new(),
            events: VecDeque::new(),
            offered: 0,
            refused: 0,
            stirred: true,
            config,
        };
        controller.resume_starts();
        controller.resume_drains();
        controller
    }

    pub fn handle(&mut self, now: Time, input: Input) {
        self.advance_clock(now);
        if !matches!(input, Input::Report(_, Report::Heartbeat(_))) {
            self.stirred = true;
        }
        self.publisher.is_pressed |= !publish::is_progress(&input);
        match input {
            Input::Report(link, report) => self.report(link, report),
            Input::LinkDown(link) => self.link_down(link),
            Input::Request(id, request) => {
                if let Err(refusal) = self.request(id, request) {
                    self.outputs.push_back(Output::Reply(id, Err(refusal)));
                }
            }
            Input::Stored => self.release_batch(),
            Input::Running { name, pid } => self.running(name, pid),
            Input::Exited { name, cause } => self.exited(&name, &cause),
            Input::Resize(servers) if !self.sizing.size.manual => {
                self.set_wanted(servers.clamp(1, MAX_SERVERS), "the autoscaler");
            }
            Input::Resize(_) => {}
            Input::Demand(servers) => self.set_demand(servers),
            Input::Tick => self.tick(),
        }
    }

    /// The next output. The inputs handled since the last call are acted on together.
    pub fn poll(&mut self) -> Option<Output> {
        while self.outputs.is_empty() && std::mem::take(&mut self.stirred) {
            if self.is_rebuilding() {
                break;
            }
            self.publisher.is_pressed |= self.table.replan;
            self.rescue_slots();
            self.remove_departed();
            self.keep_size();
            self.advance_drains();
            self.advance_slots();
            self.stop_emptied();
            self.close_rebalances();
            self.answer_moves();
            self.answer_scale();
            self.publish();
        }
        self.outputs.pop_front()
    }

    pub fn deadline(&self) -> Time {
        self.next_tick
    }

    /// The slot's newest assignment, stored or not.
    pub fn assignment(&self, slot: Slot) -> Assignment {
        self.table.slots.get(slot.index()).copied().unwrap_or_default()
    }

    fn report(&mut self, link: LinkId, report: Report) {
        match (self.peers.get_mut(&link).map(|peer| &mut peer.role), report) {
            (_, Report::EnrolServer(enrolment)) => self.enrol_server(link, *enrolment),
            (_, Report::EnrolGateway(gateway)) => self.enrol_gateway(link, gateway),
            (Some(&mut Role::Server(id)), report) => self.server_report(id, report),
            (Some(Role::Gateway { applied, .. }), Report::Applied { version }) => {
                *applied = version;
            }
            (Some(_), Report::Holding(ticket)) => self.holding(link, ticket),
            (Some(_), Report::Released(windows)) => self.released(&windows),
            _ => {}
        }
    }

    fn server_report(&mut self, id: ServerId, report: Report) {
        self.heard_from(id);
        match report {
            Report::Heartbeat(load) => self.count_load(id, load),
            Report::Synced(slots) => self.synced(id, &slots),
            Report::HandedOver(slots) => self.handed_over(id, &slots),
            Report::Moved { protocol, calls, .. } => self.moved(id, protocol, &calls),
            Report::Stalled { peer } => self.stalled(id, peer),
            Report::Leaving => self.leaving(id),
            Report::WantHold(hold) => self.want_hold(id, hold),
            Report::Release(keys) => self.release_holds(keys),
            Report::Answer { id: poll, answer } => self.answered(id, RequestId(poll), answer),
            _ => {}
        }
    }

    fn request(&mut self, id: RequestId, request: Request) -> Result<(), Refusal> {
        match request {
            Request::Drain { server, terms } => self.request_drain(id, &server, terms),
            Request::Move { slot, to, terms } => self.request_move(id, slot, to, terms),
            Request::Scale(servers) => self.request_scale(id, servers),
            Request::Roll(terms) => self.request_roll(id, terms),
            Request::Ask(question) => self.ask(id, &question),
            Request::Release => {
                self.sizing.size.manual = false;
                self.publisher.unsaved = true;
                self.reply(id, Ok(Outcome::Done));
                Ok(())
            }
        }
    }

    fn tick(&mut self) {
        let now = self.now;
        self.next_tick = now + TICK;
        self.check_health();
        self.publisher.newcomers |= self.publisher.has_held_back && !self.awaits_a_seg();
        let avoided = self.avoided.len();
        self.avoided.retain(|_, until| *until > now);
        self.table.replan |= self.avoided.len() < avoided;
        self.expire_starts();
        self.expire_holds();
        self.expire_polls();
    }

    fn name(&self, id: ServerId) -> String {
        self.members.get(&id).map_or_else(|| id.to_string(), |member| member.name().into())
    }

    fn named(&self, name: &str) -> Result<ServerId, Refusal> {
        let namesakes = self.members.iter().filter(|(_, member)| member.name() == name);
        let newest = namesakes.max_by_key(|(_, member)| member.record.rank);
        newest.map(|(id, _)| *id).ok_or_else(|| Refusal::NoSuchServer(name.into()))
    }

    fn note(&mut self, kind: EventKind, text: String) {
        let event = Event { at_ms: self.now.unix_millis(), kind, text };
        self.outputs.push_back(Output::Event(event.clone()));
        push_bounded(&mut self.events, event, MAX_EVENTS);
    }
}

fn deadline(terms: Handover) -> Duration {
    Duration::from_millis(terms.deadline_ms.into())
}

pub(crate) fn push_bounded<T>(history: &mut VecDeque<T>, newest: T, limit: usize) {
    if history.len() >= limit {
        history.pop_front();
    }
    history.push_back(newest);
}
