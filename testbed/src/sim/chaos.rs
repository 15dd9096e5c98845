//! What operators do to the cluster, and what goes wrong with it.

use std::collections::BTreeSet;
use std::time::Duration;

use ebbline_cluster::{GatewayKind, Handover, Protocol, ServerId, Slot, Time};
use scaling_logic::controller::{Request, terms};
use scaling_logic::view::ServerState;

use super::calls::BUSY_TIME_MS;
use super::network::{Cut, Event, Input, Node, Power};
use super::world::World;
use super::{Count, Scenario, cast};

/// After a fault ends, links take this long to be up again, and the next counts as overlapping.
const AFTERMATH: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Drain,
    Move,
    Grow,
    Shrink,
    Roll,
    Terminate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strike {
    /// `kill -9`. The controller and the gateways are started again.
    Kill(Node),
    /// The machine stops, without closing its links.
    PowerCut(Node),
    Pause(Node),
    Partition(Cut),
    /// One link breaks.
    Reset(Node, Node),
    /// The controller is killed, or its machine stops, and it starts again with an empty disk.
    Amnesia {
        closes_links: bool,
    },
    /// A busy machine: every part of the cluster stands still, again and again.
    Stutter,
}

#[derive(Default)]
pub struct Chaos {
    until: Option<Time>,
    /// Faults that have not ended, and how long each lasts.
    pub active: Vec<(Strike, Duration)>,
    calm_from: Time,
    /// What is to happen just after the next datagram reaches a server.
    traps: Vec<Option<Operation>>,
    pub dead_hosts: BTreeSet<usize>,
    /// A fault began before the cluster had recovered from the last.
    pub has_overlapped: bool,
    pub has_lost_state: bool,
    /// Two servers were long cut off from each other, with no third to pass their questions on.
    pub was_split: bool,
    /// Servers whose link to a peer was reset while they were cut off: they take it for its death.
    pub misled: BTreeSet<Node>,
}

impl Chaos {
    pub fn has_begun(&self) -> bool {
        self.until.is_some()
    }

    pub fn afflicts(&self, node: Node) -> bool {
        self.active.iter().any(|(strike, _)| match *strike {
            Strike::Pause(it) | Strike::Partition((it, _)) => it == node,
            _ => false,
        })
    }
}

impl World {
    pub(super) fn start_chaos(&mut self) {
        self.chaos.until = Some(self.net.now + Duration::from_millis(BUSY_TIME_MS));
        let (operation, fault) = (self.net.millis(0, 3000), self.net.millis(0, 5000));
        self.net.after(operation, Event::DrawOperation);
        self.net.after(fault, Event::DrawFault);
    }

    fn is_over(&self) -> bool {
        self.chaos.until.is_none_or(|until| until <= self.net.now)
    }

    pub(super) fn draw_operation(&mut self) {
        use Operation::{Drain, Grow, Move, Roll, Shrink, Terminate};
        let choices =
            [Drain, Drain, Drain, Move, Move, Grow, Grow, Shrink, Roll, Terminate, Terminate];
        let operation = choices[self.net.random.usize(..choices.len())];
        match self.net.random.bool() {
            _ if self.is_over() => return,
            true => self.chaos.traps.push(Some(operation)),
            false => self.operate(operation),
        }
        let pause = self.net.millis(0, 2500);
        self.net.after(pause, Event::DrawOperation);
    }

    pub(super) fn draw_fault(&mut self) {
        match self.net.random.bool() {
            _ if self.is_over() => return,
            true => self.chaos.traps.push(None),
            false => self.strike(None),
        }
        let pause = self.net.millis(0, 4000);
        self.net.after(pause, Event::DrawFault);
    }

    /// Most instants are idle ones, so half of all that happens is aimed at a message in flight.
    pub(super) fn spring_trap(&mut self, server: usize) {
        if let Some(trap) = self.chaos.traps.pop() {
            let delay = self.net.moment(2 * self.weather.latency);
            self.net.after(delay, trap.map_or(Event::Strike(Some(server)), Event::Operate));
        }
    }

    fn draw_terms(&mut self) -> Handover {
        let mut terms = terms(Protocol::ALL[self.net.random.usize(..4)]);
        terms.discard =
            matches!(terms.protocol, Protocol::Gip | Protocol::Lip) && self.net.chance(0.3);
        if terms.protocol != Protocol::Live && self.net.random.bool() {
            terms.deadline_ms = self.net.random.u32(..1500);
        }
        terms
    }

    pub(super) fn operate(&mut self, operation: Operation) {
        let Some(status) = self.control.status().filter(|_| !self.is_over()) else { return };
        let serves = |name: &str| {
            status.servers.iter().any(|it| it.id == name && it.state == ServerState::Serving)
        };
        let sound = self.living_servers().filter(|(number, server)| {
            serves(&server.name)
                && !server.is_leaving
                && !self.chaos.afflicts(Node::Server(*number))
        });
        let sound: Vec<usize> = sound.map(|(number, _)| number).collect();
        let Some(&number) = self.net.random.choice(&sound) else { return };
        let (server, terms) = (self.servers[number].name.clone(), self.draw_terms());
        // An operator leaves two servers, since one alone has no standby.
        let can_spare = sound.len() > 2 && status.wanted > 2;
        let request = match operation {
            Operation::Drain if can_spare => Request::Drain { server, terms },
            Operation::Shrink if can_spare => Request::Scale(status.wanted - 1),
            Operation::Terminate if can_spare => {
                self.note(None, || format!("SIGTERM to server{number}"));
                self.count(Count::Sigterms);
                self.net.tell(Node::Server(number), Input::Terminate);
                return self.aim_at_move();
            }
            Operation::Move => {
                let slot = Slot::all().nth(self.net.random.usize(..cast::SLOTS));
                let to = Some(server).filter(|_| self.net.random.bool());
                let Some(slot) = slot else { return };
                Request::Move { slot, to, terms }
            }
            Operation::Roll => Request::Roll(terms),
            _ => Request::Scale((status.wanted + 1).min(5)),
        };
        self.note(None, || format!("an operator asks for {request:?}"));
        self.request(request);
        self.aim_at_move();
    }

    fn aim_at_move(&mut self) {
        if self.net.chance(0.35) {
            let delay = self.net.moment(6 * (self.weather.latency + self.weather.store_time));
            self.net.after(delay, Event::Strike(None));
        }
    }

    pub(super) fn server_with(&self, id: ServerId) -> Option<usize> {
        self.living_servers().find(|(_, server)| server.core.id() == id).map(|(number, _)| number)
    }

    /// Whether the last fault is over, and every slot is held twice again.
    fn has_recovered(&self) -> bool {
        let is_whole = self.control.status().is_some_and(|status| {
            let serving = status.servers.iter().filter(|it| it.state == ServerState::Serving);
            status.unprotected_slots + status.unserved_slots == 0
                && status.gateways.len() == 2
                && serving.count() >= 2
        });
        let mut holders = self.control.table.iter().flat_map(|slot| slot.holders());
        is_whole
            && self.chaos.active.is_empty()
            && self.chaos.calm_from <= self.net.now
            && holders.all(|id| self.server_with(id).is_some())
            && self
                .control
                .table
                .iter()
                .all(|it| it.standby.is_some() || !self.scenario.has_standbys())
    }

    fn draw_strike(&mut self, aim: Option<usize>) -> Option<(Strike, Duration)> {
        let living: Vec<usize> = self.living_servers().map(|(number, _)| number).collect();
        let net = &mut self.net;
        let server = Node::Server(aim.or(net.random.choice(living.iter().copied()))?);
        let peer =
            net.random.choice(&living).map(|&it| Node::Server(it)).filter(|&it| it != server);
        let peer = peer.unwrap_or(Node::Controller);
        let gateway = Node::Gateway([GatewayKind::Ceg, GatewayKind::Seg][net.random.usize(..2)]);
        // Unnoticed; about when it is noticed; past the links' patience; past expulsion.
        let outage = match net.random.u8(..10) {
            0..3 => net.millis(1, 300),
            3..7 => net.millis(300, 1200),
            7..9 => net.millis(1200, 7000),
            _ => net.millis(31_000, 36_000),
        };
        let restart = net.moment(Duration::from_secs(3));
        if self.scenario == Scenario::LostState && net.chance(0.4) {
            return Some((Strike::Amnesia { closes_links: net.random.bool() }, restart));
        }
        Some(match net.random.u8(..24) {
            0..3 => (Strike::Kill(server), Duration::ZERO),
            3..5 => (Strike::PowerCut(server), Duration::ZERO),
            5..8 => (Strike::Pause(server), outage),
            8..10 => (Strike::Partition((server, None)), outage),
            10..12 => (Strike::Partition((server, Some(Node::Controller))), outage),
            12..14 => (Strike::Partition((server, Some(peer))), outage),
            14 => (Strike::Reset(server, peer), Duration::ZERO),
            15 => (Strike::Reset(server, Node::Controller), Duration::ZERO),
            16 => (Strike::Kill(gateway), restart / 3),
            17 => (Strike::Partition((gateway, Some(Node::Controller))), restart),
            18 | 19 => (Strike::Kill(Node::Controller), restart),
            20 => (Strike::PowerCut(Node::Controller), restart),
            21 => (Strike::Pause(Node::Controller), restart),
            _ => (Strike::Stutter, net.millis(500, 4000)),
        })
    }

    pub(super) fn strike(&mut self, aim: Option<usize>) {
        let overlaps = !self.has_recovered();
        let may_overlap = self.scenario == Scenario::Overlapping && self.chaos.active.len() < 2;
        if self.is_over() || overlaps && !may_overlap {
            return;
        }
        let Some((strike, length)) = self.draw_strike(aim) else { return };
        let victim = match strike {
            Strike::Kill(it) | Strike::PowerCut(it) | Strike::Pause(it) => it,
            Strike::Partition((it, _)) | Strike::Reset(it, _) => it,
            Strike::Amnesia { .. } | Strike::Stutter => Node::Controller,
        };
        if self.net.power(victim) != Power::Running {
            return;
        }
        self.note(None, || format!("FAULT {strike:?} for {length:.3?}"));
        self.count(if overlaps { Count::OverlappingFaults } else { Count::SingleFaults });
        self.chaos.has_overlapped |= overlaps;
        self.chaos.active.push((strike, length));
        self.net.after(length, Event::Heal(strike, length));
        match strike {
            Strike::Kill(_) | Strike::Amnesia { closes_links: true } => {
                self.net.end_process(victim)
            }
            Strike::PowerCut(_) | Strike::Amnesia { .. } => self.net.end_host(victim),
            Strike::Stutter => self.stutter(length),
            Strike::Pause(_) => self.net.set_power(victim, Power::Paused),
            Strike::Partition(cut) => self.net.cuts.push(cut),
            Strike::Reset(_, other) => {
                let is_cut_off = |end: &Node| self.net.is_cut(*end, Node::Controller);
                let ends = [victim, other].into_iter().filter(|_| other != Node::Controller);
                self.chaos.misled.extend(ends.filter(is_cut_off));
                let links = self.net.links_of(victim).into_iter().filter(|it| it.1 == other);
                links.for_each(|(link, _)| self.net.reset(link));
            }
        }
        if self.net.power(victim) == Power::Off {
            self.bury(victim, strike);
        }
        self.review_exposure();
    }

    pub(super) fn look_for_a_split(&mut self) {
        let is_long_cut = |&(strike, length): &(Strike, Duration)| {
            matches!(strike, Strike::Partition((Node::Server(_), Some(Node::Server(_)))))
                && length > Duration::from_secs(9)
        };
        if self.chaos.active.iter().any(is_long_cut) {
            self.chaos.was_split |= self.living_servers().count() <= 2;
        }
    }

    fn stutter(&mut self, length: Duration) {
        self.count(Count::BusyMachines);
        let servers = self.living_servers().map(|(number, _)| Node::Server(number));
        let gateways = self.gateways.keys().map(|&kind| Node::Gateway(kind));
        for node in servers.chain(gateways).chain([Node::Controller]).collect::<Vec<_>>() {
            let mut at = self.net.moment(Duration::from_millis(300));
            while at < length {
                self.net.after(at, Event::Power(node, Power::Paused));
                at = length.min(at + self.net.millis(20, 900));
                self.net.after(at, Event::Power(node, Power::Running));
                at += self.net.moment(Duration::from_millis(600));
            }
        }
    }

    fn bury(&mut self, victim: Node, strike: Strike) {
        match victim {
            Node::Server(number) => {
                self.count(Count::ServerCrashes);
                self.chaos
                    .dead_hosts
                    .extend((strike == Strike::PowerCut(victim)).then_some(number));
                self.check_actors(number);
            }
            Node::Gateway(_) => self.count(Count::GatewayRestarts),
            _ => {
                if self.control.table.iter().any(|it| it.handover.is_some() || it.joining.is_some())
                {
                    self.count(Count::ControllerCrashesDuringMoves);
                }
                self.end_controller();
                if matches!(strike, Strike::Amnesia { .. }) {
                    self.count(Count::StatesLost);
                    (self.control.stored, self.chaos.has_lost_state) = (None, true);
                }
            }
        }
    }

    pub(super) fn heal(&mut self, strike: Strike, length: Duration) {
        if let Some(index) = self.chaos.active.iter().position(|it| *it == (strike, length)) {
            self.chaos.active.remove(index);
        }
        self.chaos.calm_from = self.net.now + AFTERMATH;
        match strike {
            Strike::Kill(Node::Server(_))
            | Strike::PowerCut(Node::Server(_))
            | Strike::Reset(..) => return,
            Strike::Kill(Node::Gateway(kind)) => self.start_gateway(kind),
            Strike::Kill(_) | Strike::Amnesia { closes_links: true } => self.start_controller(),
            Strike::Stutter => {}
            Strike::PowerCut(_) | Strike::Amnesia { .. } => {
                // Members take as long as their links' patience to find out.
                self.chaos.calm_from = self.chaos.calm_from + Duration::from_secs(3);
                self.start_controller();
            }
            Strike::Pause(node) => self.net.set_power(node, Power::Running),
            Strike::Partition(cut) => {
                if let Some(index) = self.net.cuts.iter().position(|it| *it == cut) {
                    self.net.cuts.remove(index);
                }
            }
        }
        self.note(None, || format!("FAULT OVER {strike:?}"));
    }
}
