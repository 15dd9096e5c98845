//! Virtual time, the hosts that live in it, and the datagrams between them.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use ebbline_cluster::{GatewayKind, Time};
use scaling_logic::controller;

use super::chaos::{Operation, Strike};
use super::links::{Link, LinkNumber, Payload};

/// The instant at which every run begins.
pub const START: Time = Time(1_800_000_000_000_000);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Node {
    Controller,
    Gateway(GatewayKind),
    /// One process: its number is never used again.
    Server(usize),
    Phone(usize),
}

impl Node {
    pub fn address(self) -> SocketAddr {
        let (network, host) = match self {
            Node::Controller => (0, 0),
            Node::Gateway(kind) => (1, kind as usize),
            Node::Server(number) => (2, number),
            Node::Phone(number) => (3, number),
        };
        SocketAddr::from(([10, network, (host >> 7) as u8, (host & 127) as u8 + 1], 5060))
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Node::Controller => f.pad("controller"),
            Node::Gateway(GatewayKind::Ceg) => f.pad("ceg"),
            Node::Gateway(GatewayKind::Seg) => f.pad("seg"),
            Node::Server(number) => f.pad(&format!("server{number}")),
            Node::Phone(number) => f.pad(&format!("phone{number}")),
        }
    }
}

/// What waits for a process.
pub enum Input {
    Datagram(Node, Vec<u8>),
    Link(LinkNumber, Payload),
    /// SIGTERM.
    Terminate,
    /// From the controller's store, driver or API.
    Controller(controller::Input),
}

pub enum Event {
    Wake(Node),
    Arrive {
        from: Node,
        to: Node,
        bytes: Vec<u8>,
    },
    /// Something may have reached this end of a link.
    Pump(LinkNumber, Node),
    Dial {
        from: Node,
        to: Node,
        pause: Duration,
    },
    /// Five times a second: idle links, the driver's list and the run's progress.
    Sweep,
    /// The store that this life of the controller began is durable.
    Durable {
        life: u32,
    },
    Launch(String),
    StopTimeout(usize),
    Call(usize),
    Operate(Operation),
    /// Time for the next operation or fault to be drawn.
    DrawOperation,
    DrawFault,
    /// A fault aimed at this server, or at any.
    Strike(Option<usize>),
    /// With its length, which tells it from a like one that goes on.
    Heal(Strike, Duration),
    Power(Node, Power),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Power {
    Running,
    Paused,
    Off,
}

struct Host {
    power: Power,
    /// How far its clock is ahead of the world's.
    offset: Duration,
    inbox: Vec<Input>,
    wake: Option<Time>,
}

/// Nothing passes between the node and the other, or any other.
pub type Cut = (Node, Option<Node>);

pub struct Network {
    pub now: Time,
    pub random: fastrand::Rng,
    pub cuts: Vec<Cut>,
    pub(super) links: BTreeMap<LinkNumber, Link>,
    pub(super) links_made: u64,
    /// The longest usual delay inside the cluster.
    pub(super) latency: Duration,
    hosts: BTreeMap<Node, Host>,
    addresses: BTreeMap<SocketAddr, Node>,
    queue: BTreeMap<(Time, u64), Event>,
    scheduled: u64,
}

impl Network {
    pub fn new(random: fastrand::Rng, latency: Duration) -> Self {
        let (cuts, links, hosts, addresses, queue) = Default::default();
        let (now, links_made, scheduled) = (START, 0, 0);
        Network {
            now,
            random,
            cuts,
            links,
            links_made,
            latency,
            hosts,
            addresses,
            queue,
            scheduled,
        }
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.random.f64() < probability
    }

    pub fn millis(&mut self, least: u64, most: u64) -> Duration {
        Duration::from_micros(self.random.u64(least * 1000..=most * 1000))
    }

    /// Up to `most`, with short spans far likelier than long ones.
    pub fn moment(&mut self, most: Duration) -> Duration {
        let halvings = self.random.u32(..6);
        Duration::from_micros(self.random.u64(..=most.as_micros() as u64 >> halvings))
    }

    pub fn at(&mut self, time: Time, event: Event) {
        self.scheduled += 1;
        self.queue.insert((time.max(self.now), self.scheduled), event);
    }

    pub fn after(&mut self, delay: Duration, event: Event) {
        self.at(self.now + delay, event);
    }

    /// Moves time on to the next event.
    pub fn next(&mut self) -> Option<Event> {
        let ((time, _), event) = self.queue.pop_first()?;
        self.now = time;
        Some(event)
    }

    /// Starts a process, on a host whose clock may be most of a minute off another's.
    pub fn boot(&mut self, node: Node) {
        let known = self.hosts.get(&node).map(|host| host.offset);
        let offset = known.unwrap_or_else(|| self.millis(0, 50_000));
        self.hosts
            .insert(node, Host { power: Power::Running, offset, inbox: Vec::new(), wake: None });
        self.addresses.insert(node.address(), node);
    }

    pub fn node_at(&self, address: SocketAddr) -> Option<Node> {
        self.addresses.get(&address).copied()
    }

    pub fn power(&self, node: Node) -> Power {
        self.hosts.get(&node).map_or(Power::Off, |host| host.power)
    }

    /// Pauses, resumes or ends a process that has not ended.
    pub fn set_power(&mut self, node: Node, power: Power) {
        if let Some(host) = self.hosts.get_mut(&node).filter(|host| host.power != Power::Off) {
            (host.power, host.wake) = (power, None);
            self.wake_at(node, self.now);
        }
    }

    pub fn clock(&self, node: Node) -> Time {
        self.now + self.hosts[&node].offset
    }

    /// Sets every host's clock ahead, which passes idle time without its heartbeats.
    pub fn leap(&mut self, span: Duration) {
        for node in self.hosts.keys().copied().collect::<Vec<_>>() {
            self.hosts.entry(node).and_modify(|host| host.offset += span);
            self.wake_at(node, self.now);
        }
    }

    pub fn is_cut(&self, one: Node, other: Node) -> bool {
        let parts = |&(node, from): &Cut, a, b| node == a && from.is_none_or(|from| from == b);
        self.cuts.iter().any(|cut| parts(cut, one, other) || parts(cut, other, one))
    }

    /// A process takes a moment to notice, and then handles all that has come in one go.
    pub fn tell(&mut self, node: Node, input: Input) {
        if let Some(host) = self.hosts.get_mut(&node).filter(|host| host.power != Power::Off) {
            host.inbox.push(input);
            let delay = Duration::from_micros(self.random.u64(..200));
            self.wake_at(node, self.now + delay);
        }
    }

    /// `deadline` is by the node's own clock.
    pub fn set_alarm(&mut self, node: Node, deadline: Option<Time>) {
        if let Some(deadline) = deadline {
            self.wake_at(node, deadline - self.hosts[&node].offset);
        }
    }

    fn wake_at(&mut self, node: Node, time: Time) {
        let time = time.max(self.now);
        let Some(host) = self.hosts.get_mut(&node) else { return };
        if host.power == Power::Running && host.wake.is_none_or(|wake| time < wake) {
            host.wake = Some(time);
            self.at(time, Event::Wake(node));
        }
    }

    /// The node's inputs, if this is the wake-up that it waits for.
    pub fn wake(&mut self, node: Node) -> Option<Vec<Input>> {
        let host = self.hosts.get_mut(&node)?;
        host.wake.take_if(|wake| *wake == self.now)?;
        Some(std::mem::take(&mut host.inbox))
    }
}
