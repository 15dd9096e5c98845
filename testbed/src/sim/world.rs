//! One run: a cluster and its phones, from their start until nothing is left.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use ebbline_cluster::GatewayKind;
use ebbline_sip::Message;

use super::calls::BUSY_TIME_MS;
use super::chaos::Chaos;
use super::controller::Control;
use super::judge::{BEARABLE_LOSS, Judge, Subject};
use super::ladder::Line;
use super::network::{Event, Input, Network, Node, Power};
use super::{Count, Coverage, Plant, Rule, Scenario, cast, gateways, servers};
use crate::phone::{Outcome, Phone, RegistrationState, State};

const SWEEP: Duration = Duration::from_millis(200);
/// Of a datagram.
const LONGEST_DELAY: Duration = Duration::from_millis(800);
/// Ten minutes for state to be freed: spent credentials are remembered for seven.
const LEAP: Duration = Duration::from_secs(40);
const LEAPS: u32 = 15;
/// For the cluster to settle, and for calls to end.
const TIME_LIMIT: Duration = Duration::from_secs(300);
/// A run takes some thousands of steps. This many means that something feeds on itself.
const MAX_STEPS: u64 = 2_000_000;

/// What a seed draws before its run begins.
#[derive(Clone, Copy, Debug)]
pub struct Weather {
    pub servers: u32,
    pub pace: usize,
    pub latency: Duration,
    pub store_time: Duration,
    /// The share of datagrams that are lost, and likewise repeated and delayed.
    pub loss: f64,
}

pub struct Breach {
    pub rule: Rule,
    pub subject: Option<usize>,
    pub text: String,
}

pub struct World {
    pub scenario: Scenario,
    pub plant: Option<Plant>,
    pub weather: Weather,
    pub net: Network,
    pub servers: Vec<servers::Process>,
    pub gateways: BTreeMap<GatewayKind, gateways::Process>,
    pub control: Control,
    pub phones: Vec<Phone>,
    pub chaos: Chaos,
    pub judge: Judge,
    pub coverage: Coverage,
    /// Kept only when a run that failed is repeated.
    pub ladder: Option<Vec<Line>>,
    /// The first. It ends the run.
    pub breach: Option<Breach>,
    steps: u64,
}

impl World {
    pub fn new(seed: u64, plant: Option<Plant>) -> Self {
        let (scenario, mut random) = (Scenario::of(seed), fastrand::Rng::with_seed(seed));
        let weather = Weather {
            servers: random.u32(2..=4),
            pace: [2, cast::SLOTS][random.usize(..2)],
            latency: Duration::from_micros([300, 3000, 25_000][random.usize(..3)]),
            store_time: Duration::from_millis([1, 10, 60][random.usize(..3)]),
            loss: if scenario == Scenario::HeavyLoss {
                0.12
            } else {
                [0.0, 0.01, 0.04][random.usize(..3)]
            },
        };
        let net = Network::new(random, weather.latency);
        let (servers, gateways, control, phones, chaos, judge, coverage) = Default::default();
        let (ladder, breach, steps) = (None, None, 0);
        World {
            scenario,
            plant,
            weather,
            net,
            servers,
            gateways,
            control,
            phones,
            chaos,
            judge,
            coverage,
            ladder,
            breach,
            steps,
        }
    }

    pub fn count(&mut self, what: Count) {
        self.coverage.add(what, 1);
    }

    pub fn violate(&mut self, rule: Rule, subject: Option<usize>, text: String) {
        self.breach.get_or_insert(Breach { rule, subject, text });
    }

    pub fn run(&mut self) {
        self.net.after(SWEEP, Event::Sweep);
        self.start_controller();
        self.start_gateway(GatewayKind::Ceg);
        self.start_gateway(GatewayKind::Seg);
        self.start_phones();
        self.await_settling();
        self.register_users(Duration::from_secs(3600));
        self.run_until(TIME_LIMIT, World::are_registrations_done);

        self.plan_calls();
        self.start_chaos();
        self.run_until(Duration::from_millis(BUSY_TIME_MS), |_| false);
        self.await_calls();
        self.await_settling();
        self.register_users(Duration::ZERO);
        self.await_freeing();
        self.check_outcomes();
    }

    /// Returns whether the condition came true in time.
    fn run_until(&mut self, limit: Duration, is_done: impl Fn(&World) -> bool) -> bool {
        let until = self.net.now + limit;
        while self.breach.is_none()
            && self.net.now < until
            && let Some(event) = self.net.next()
        {
            let is_sweep = matches!(event, Event::Sweep);
            self.step(event);
            if is_sweep && is_done(self) {
                return true;
            }
        }
        false
    }

    fn step(&mut self, event: Event) {
        self.steps += 1;
        if self.steps > MAX_STEPS {
            self.violate(Rule::Settles, None, "the cluster is never still".into());
        }
        match event {
            Event::Wake(node) => match (node, self.net.wake(node)) {
                (_, None) => {}
                (Node::Controller, Some(inputs)) => self.step_controller(inputs),
                (Node::Gateway(kind), Some(inputs)) => self.step_gateway(kind, inputs),
                (Node::Server(number), Some(inputs)) => self.step_server(number, inputs),
                (Node::Phone(number), Some(inputs)) => self.step_phone(number, inputs),
            },
            Event::Arrive { from, to, .. } if self.net.is_cut(from, to) => {}
            Event::Arrive { from, to, bytes } => self.net.tell(to, Input::Datagram(from, bytes)),
            Event::Pump(link, node) => self.net.pump(link, node),
            Event::Dial { from, .. } if self.net.power(from) == Power::Off => {}
            Event::Dial { from: Node::Server(number), to: Node::Server(other), pause } => {
                self.dial_peer(number, other, pause);
            }
            Event::Dial { from, to, pause } => {
                let is_linked = self.net.links_of(from).iter().any(|(_, other)| *other == to);
                if !is_linked && self.net.connect(from, to, None).is_none() {
                    self.net.redial(from, to, pause);
                }
            }
            Event::Sweep => {
                self.net.sweep_links();
                self.poll_driver();
                self.look_for_a_split();
                self.net.after(SWEEP, Event::Sweep);
            }
            Event::Durable { life } => self.finish_store(life),
            Event::Launch(name) => self.launch(name),
            Event::StopTimeout(number) => self.stop_timeout(number),
            Event::Call(name) => self.dial(name),
            Event::Operate(operation) => self.operate(operation),
            Event::DrawOperation => self.draw_operation(),
            Event::DrawFault => self.draw_fault(),
            Event::Strike(aim) => self.strike(aim),
            Event::Heal(strike, length) => self.heal(strike, length),
            Event::Power(node, power) => self.net.set_power(node, power),
        }
    }

    /// Puts a datagram on the network, which may lose, repeat or delay it.
    pub(super) fn send(&mut self, from: Node, to: SocketAddr, bytes: Vec<u8>) {
        let message = Message::parse(&bytes).ok();
        let read = message.as_ref().and_then(|message| Some((message, message.check().ok()?)));
        let subject =
            read.as_ref().and_then(|(_, head)| self.subject_with(cast::KEY.of_message(head)));
        let (Some((message, head)), Some(subject), Some(to)) =
            (&read, subject, self.net.node_at(to))
        else {
            let text = format!("{from} sends to {to}: {:?}", String::from_utf8_lossy(&bytes));
            return self.violate(Rule::PhonesSeeNoFault, subject, text);
        };
        if let Node::Server(number) = from {
            self.check_sent(number, subject, message, head);
        }
        let losses = &mut self.judge.subjects[subject].losses;
        let may_lose = *losses < BEARABLE_LOSS
            || self.scenario == Scenario::HeavyLoss && subject >= cast::TRUNK;
        let is_lost = self.net.chance(self.weather.loss) && may_lose;
        *losses += u32::from(is_lost);
        let copies = if is_lost { 0 } else { 1 + usize::from(self.net.chance(self.weather.loss)) };
        let is_outside = matches!((from, to), (Node::Phone(_), _) | (_, Node::Phone(_)));
        let usual = if is_outside { Duration::from_millis(40) } else { self.weather.latency };
        let mut delays = Vec::new();
        for _ in 0..copies {
            let is_late = self.net.chance(self.weather.loss);
            let delay = self.net.moment(if is_late { LONGEST_DELAY } else { usual });
            self.net.after(delay, Event::Arrive { from, to, bytes: bytes.clone() });
            delays.push(delay);
        }
        self.note_message((subject, (from, to)), (message, head), || match delays[..] {
            [] => ", LOST".into(),
            [delay] if delay <= usual => String::new(),
            _ => format!(", arrives after {delays:.0?}"),
        });
    }

    fn are_registrations_done(&self) -> bool {
        self.phones.iter().all(|phone| phone.registration() != Some(RegistrationState::Trying))
    }

    fn await_settling(&mut self) {
        let is_settled = |world: &World| {
            let status = world.control.status().filter(|it| it.settled && it.gateways.len() == 2);
            status.is_some_and(|status| status.unserved_slots == 0)
                && world.chaos.active.is_empty()
                && world.control.open_requests().next().is_none()
        };
        if !self.run_until(TIME_LIMIT, is_settled) {
            let open: Vec<_> = self.control.open_requests().collect();
            let text = format!("it does not settle: {:?}, with {open:?}", self.control.status());
            self.violate(Rule::Settles, None, text);
        }
    }

    fn await_calls(&mut self) {
        let have_ended = |world: &World| world.phones.iter().all(|phone| phone.stats().live() == 0);
        for is_last_chance in [false, true] {
            self.run_until(
                if is_last_chance { TIME_LIMIT } else { cast::PATIENCE * 3 / 4 },
                have_ended,
            );
            for index in 0..self.judge.subjects.len() {
                let name = self.judge.subjects[index].name;
                let mut ends = self.phones.iter().filter_map(|phone| phone.call(name));
                let Some(end) = ends.find(|end| !end.has_ended()) else { continue };
                let text = format!("the {:?} is left {:?}", end.side(), end.state());
                if is_last_chance {
                    self.violate(Rule::NoLegDangles, Some(index), text);
                } else {
                    self.complain(Rule::NoLegDangles, index, text);
                    self.hang_up(index);
                }
            }
        }
    }

    fn await_freeing(&mut self) {
        let is_free = |server: &servers::Process| {
            let stats = server.core.stats();
            stats.entries + stats.waiting == 0
        };
        let is_all_free = |world: &World| {
            world.living_servers().all(|(_, server)| is_free(server)) && !world.are_gateways_busy()
        };
        self.run_until(TIME_LIMIT, World::are_registrations_done);
        self.run_until(LONGEST_DELAY, |_| false);
        let is_freed = (0..LEAPS).any(|_| {
            self.net.leap(LEAP);
            self.run_until(SWEEP, is_all_free)
        });
        if !is_freed {
            let keeper = self.living_servers().find(|(_, server)| !is_free(server));
            let acts_for =
                |it: &Subject| keeper.is_some_and(|(_, server)| server.core.acts_for(it.key));
            let text = keeper.map_or("a gateway keeps something".into(), |(number, server)| {
                format!("server{number} keeps {:?}", server.core.stats())
            });
            self.violate(Rule::StateIsFreed, self.judge.subjects.iter().position(acts_for), text);
        }
    }

    fn check_outcomes(&mut self) {
        for index in 0..self.judge.subjects.len() {
            let subject = &self.judge.subjects[index];
            let caller = subject.parties.and_then(|it| self.phones[it.caller].call(subject.name));
            let Some(state) = caller.map(|caller| caller.state()) else { continue };
            match (subject.records.is_empty(), subject.has_failed_over) {
                (true, true) if self.excuse(index).is_none() => {
                    self.count(Count::RecordsLostInFailovers);
                }
                (true, _) => self.complain(Rule::OneRecord, index, "it has no record".into()),
                (false, _) => {}
            }
            match state {
                State::Ended(Outcome::HungUp(_)) => self.count(Count::CallsHungUp),
                State::Ended(Outcome::Cancelled) => self.count(Count::CallsCancelled),
                State::Ended(Outcome::Rejected(_)) => self.count(Count::CallsRejected),
                _ => self.complain(Rule::PhonesSeeNoFault, index, "it was lost".into()),
            }
        }
    }
}
