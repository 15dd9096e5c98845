//! A server's dealings with the controller.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use ebbline_cluster::control::{Command, Enrolment, HEARTBEAT, Load, Report, Window};
use ebbline_cluster::{
    ClusterId, Epoch, Key, MapUpdate, Protocol, ServerId, ServerInfo, Slot, Time,
};

use super::{Output, Server, Stats};
use crate::Identity;

/// With the peer's link closed and no controller to ask for this many, calls go on without it.
const FORSAKE_BEATS: u32 = 20;
/// But not if the controller's link outlasted the peer's by more than this many: then this server
/// may be the one that is cut off, with its slots taken over.
const TOGETHER_BEATS: u32 = 5;

#[derive(Default)]
pub struct Control {
    /// While the link is up: this end's address on it.
    local: Option<IpAddr>,
    is_admitted: bool,
    cluster: Option<ClusterId>,
    is_leaving: bool,
    heartbeat: Option<Time>,
    /// Gathered, to be reported together.
    pub synced: Vec<(Slot, Epoch)>,
    pub moved: BTreeMap<(ServerId, Protocol), Vec<Window>>,
    pub released: Vec<Key>,
    pub handed_over: Vec<(Slot, Epoch)>,
}

impl Control {
    pub fn next_heartbeat(&self) -> Option<Time> {
        self.heartbeat
    }
}

impl Server {
    /// A link to a controller is up. `local` stands in for any wildcard in this server's addresses.
    pub fn handle_controller_up(&mut self, now: Time, local: IpAddr) {
        let Identity::Member(member) = &self.settings.identity else { return };
        (self.control.local, self.control.is_admitted) = (Some(local), false);
        self.control.heartbeat.get_or_insert(now + HEARTBEAT);
        let reachable = |address: SocketAddr| {
            if address.ip().is_unspecified() {
                SocketAddr::new(local, address.port())
            } else {
                address
            }
        };
        let (sip, link) = (reachable(self.settings.address), reachable(member.link));
        self.outputs.push(Output::Report(Report::EnrolServer(Box::new(Enrolment {
            server: ServerInfo { id: self.id, name: self.settings.name.clone(), sip, link },
            host: member.host.clone(),
            weight: member.weight,
            cluster: self.control.cluster,
            slots: self
                .map
                .iter()
                .filter(|(_, known)| known.epoch > Epoch(0))
                .map(|(slot, known)| (slot, *known))
                .collect(),
        }))));
    }

    pub fn handle_controller_down(&mut self) {
        (self.control.local, self.control.is_admitted) = (None, false);
    }

    /// Whether it runs alone, or a controller has admitted it, even one that is down now.
    pub fn is_ready(&self) -> bool {
        (self.settings.is_alone() || self.control.cluster.is_some()) && !self.control.is_leaving
    }

    /// Asks to be drained. [`Output::Exit`] follows when that is done.
    pub fn leave(&mut self) {
        self.control.is_leaving = true;
        match self.control.cluster {
            Some(_) => self.report(Report::Leaving),
            None => self.outputs.push(Output::Exit),
        }
    }

    /// `Ask` is left to the shell, because an answer can take too long for the event loop: see [`Server::survey`].
    pub fn handle_command(&mut self, now: Time, command: Command) {
        match command {
            Command::Admitted(cluster) => self.handle_admission(cluster),
            Command::Map(update) => self.apply(now, update),
            Command::Held(ticket) => self.handle_held(now, ticket),
            Command::Expelled if !self.control.is_leaving => self.start_afresh(now),
            Command::Expelled | Command::Stop => self.outputs.push(Output::Exit),
            Command::Refused { .. }
            | Command::Hold(_)
            | Command::Release(_)
            | Command::Ask { .. } => {}
        }
    }

    /// Says again whatever the last link may have lost.
    fn handle_admission(&mut self, cluster: ClusterId) {
        (self.control.cluster, self.control.is_admitted) = (Some(cluster), true);
        let with_epoch = |slot: Slot| (slot, self.map.get(slot).epoch);
        self.control.synced =
            Slot::all().filter(|slot| self.slots[slot.index()].is_synced).map(with_epoch).collect();
        self.control.handed_over = self.handovers.done().map(with_epoch).collect();
        self.report_forsaken();
        self.report_load();
        if self.control.is_leaving {
            self.report(Report::Leaving);
        }
    }

    fn apply(&mut self, now: Time, update: MapUpdate) {
        // Slots first: a call that fails over is to remember the name of the server that died.
        for (slot, assignment) in update.slots {
            self.adopt(now, slot, assignment);
        }
        if let Some(roster) = update.roster {
            // A controller that lost its state lists servers only as they enrol, under a new cluster id.
            let cluster = self.control.cluster;
            self.peers.retain(|&peer, session| {
                session.listed_in != cluster || roster.server(peer).is_some()
            });
            for server in roster.servers.iter().filter(|server| server.id != self.id) {
                self.peers.entry(server.id).or_default().listed_in = cluster;
            }
            self.gateways.set_enrolled(&roster.gateways);
            self.map.roster = roster;
        }
        self.report(Report::Applied { version: update.version });
    }

    fn start_afresh(&mut self, now: Time) {
        let seed =
            (u128::from(self.random.draw()) << 64 | u128::from(self.random.draw())).to_le_bytes();
        let (local, stats) = (self.control.local, Stats { waiting: 0, ..self.stats });
        *self = Server::new(self.settings.clone(), std::mem::take(&mut self.directory), seed);
        self.stats = stats;
        if let Some(local) = local {
            self.handle_controller_up(now, local);
        }
    }

    pub(super) fn report(&mut self, report: Report) {
        if self.control.is_admitted {
            self.outputs.push(Output::Report(report));
        }
    }

    pub(super) fn flush_reports(&mut self) {
        for ((to, protocol), calls) in std::mem::take(&mut self.control.moved) {
            self.report(Report::Moved { to, protocol, calls });
        }
        let control = &mut self.control;
        let (released, handed_over, synced) = (
            std::mem::take(&mut control.released),
            std::mem::take(&mut control.handed_over),
            std::mem::take(&mut control.synced),
        );
        if !released.is_empty() {
            self.report(Report::Release(released));
        }
        if !handed_over.is_empty() {
            self.report(Report::HandedOver(handed_over));
        }
        if !synced.is_empty() {
            self.report(Report::Synced(synced));
        }
    }

    fn report_load(&mut self) {
        let Stats { calls, registrations, offered, refused, .. } = self.stats();
        self.report(Report::Heartbeat(Load {
            calls: calls as u32,
            registrations: registrations as u32,
            offered,
            refused,
        }));
    }

    pub(super) fn beat_if_due(&mut self, now: Time) {
        if self.control.heartbeat.is_none_or(|due| due > now) {
            return;
        }
        self.control.heartbeat = Some(now + HEARTBEAT);
        self.report_load();
        self.watch_peers();
        self.flush_all_frames();
        self.gateways.expire(now);
        self.enforce_deadlines(now);
    }

    fn watch_peers(&mut self) {
        let (mut stalled, mut has_forsaken) = (Vec::new(), false);
        for (&peer, session) in &mut self.peers {
            if session.beat() {
                stalled.push(peer);
            }
            let is_unadvised = self.control.local.is_none();
            let closed_beats = session.closed_beats.map(|beats| beats.saturating_add(1));
            session.closed_beats =
                closed_beats.filter(|&beats| is_unadvised || beats <= TOGETHER_BEATS);
            if session.closed_beats == Some(FORSAKE_BEATS) {
                (session.is_forsaken, has_forsaken) = (true, true);
            }
        }
        for peer in stalled {
            self.report(Report::Stalled { peer });
        }
        if has_forsaken {
            Slot::all().for_each(|slot| self.release_waiting(slot));
        }
        self.report_forsaken();
    }

    /// A forsaken peer's copies are stale, so the controller must take it out of this server's slots.
    fn report_forsaken(&mut self) {
        let forsaken: Vec<ServerId> = self
            .peers
            .iter()
            .filter(|(_, session)| session.is_forsaken)
            .map(|(&peer, _)| peer)
            .collect();
        for peer in forsaken.into_iter().filter(|_| self.control.is_admitted).collect::<Vec<_>>() {
            let me = Some(self.id);
            if self
                .map
                .iter()
                .any(|(_, slot)| (slot.owner == me || slot.source() == me) && slot.is_held_by(peer))
            {
                self.report(Report::Stalled { peer });
            } else if let Some(session) = self.peers.get_mut(&peer) {
                session.is_forsaken = false;
            }
        }
    }
}
