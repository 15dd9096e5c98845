//! Store, then tell. Changes that come while one store is under way share the next.

use std::time::Duration;

use ebbline_cluster::control::{Command, Report};
use ebbline_cluster::{Epoch, GatewayInfo, GatewayKind, MapUpdate, Roster, ServerId, Slot, Time};

use super::{Controller, Input, LinkId, Outcome, Output, Refusal, RequestId, State};

/// How long a new server is told of a SEG that has lost its link, while there is no other.
const SEG_MEMORY: Duration = Duration::from_secs(60);
/// While calls move, the least time between two stores that only record the progress. A store
/// costs milliseconds of CPU, which servers and gateways on the same host would wait for.
const GATHER: Duration = Duration::from_millis(40);

pub(super) struct Peer {
    pub role: Role,
    /// The version of the whole map that it was given.
    admitted_at: Option<u64>,
}

pub(super) enum Role {
    Server(ServerId),
    Gateway { info: GatewayInfo, applied: u64 },
}

impl Peer {
    pub fn new(role: Role) -> Self {
        Peer { role, admitted_at: None }
    }

    pub fn is_admitted(&self, publisher: &Publisher) -> bool {
        self.admitted_at.is_some_and(|version| version <= publisher.sent)
    }
}

#[derive(Default)]
pub(super) struct Publisher {
    /// Of the newest batch.
    pub version: u64,
    /// Of the newest batch that has left.
    pub sent: u64,
    pub unsaved: bool,
    pub roster_changed: bool,
    pub newcomers: bool,
    /// More than progress has come since the last batch.
    pub is_pressed: bool,
    last_store: Time,
    /// The last map left its new servers unlisted.
    pub has_held_back: bool,
    /// The SEG that lost its link last, and when.
    pub last_seg: Option<(GatewayInfo, Time)>,
    /// Outputs that leave with the next batch.
    pub waiting: Vec<Output>,
    storing: Option<Batch>,
}

struct Batch {
    outputs: Vec<Output>,
    newly_listed: Vec<ServerId>,
}

impl Publisher {
    /// Versions start from the time, so that they also rise across restarts.
    pub fn new(now: Time) -> Self {
        Publisher { version: now.0, sent: now.0, unsaved: true, ..Publisher::default() }
    }

    pub fn change_servers(&mut self) {
        (self.unsaved, self.roster_changed) = (true, true);
    }

    pub fn is_idle(&self) -> bool {
        !self.unsaved && self.storing.is_none()
    }
}

/// Whether it only says that a move is going as planned.
pub(super) fn is_progress(input: &Input) -> bool {
    use Report::{
        Applied, HandedOver, Heartbeat, Holding, Moved, Release, Released, Synced, WantHold,
    };
    match input {
        Input::Report(_, report) => matches!(
            report,
            Heartbeat(_)
                | Applied { .. }
                | Synced(_)
                | HandedOver(_)
                | Moved { .. }
                | WantHold(_)
                | Holding(_)
                | Release(_)
                | Released(_)
        ),
        other => matches!(other, Input::Stored),
    }
}

impl Controller {
    pub(super) fn gateways(&self) -> impl Iterator<Item = (LinkId, GatewayInfo)> {
        self.peers.iter().filter_map(|(link, peer)| match peer.role {
            Role::Gateway { info, .. } => Some((*link, info)),
            Role::Server(_) => None,
        })
    }

    /// Gateways may not have found a restarted controller yet. A new server that got slots meanwhile
    /// would know no way to the trunks, and refuse calls.
    pub(super) fn awaits_a_seg(&self) -> bool {
        self.now - self.started < self.config.recovery_wait
            && !self.table.is_vacant()
            && self.gateways().all(|(_, gateway)| gateway.kind != GatewayKind::Seg)
    }

    /// Whether the link has had its `Admitted`, and so may be sent other commands.
    pub(super) fn is_admitted(&self, link: LinkId) -> bool {
        self.peers.get(&link).is_some_and(|peer| peer.is_admitted(&self.publisher))
    }

    pub(super) fn gateways_have(&self, version: u64) -> bool {
        self.peers.values().all(|peer| match peer.role {
            Role::Gateway { applied, .. } => applied >= version,
            Role::Server(_) => true,
        })
    }

    /// Answers once everything that led to the answer is stored.
    pub(super) fn reply(&mut self, id: RequestId, result: Result<Outcome, Refusal>) {
        self.publisher.waiting.push(Output::Reply(id, result));
    }

    /// Whether the changes can wait for a report that is still to come, or else for the next tick.
    fn may_gather(&self) -> bool {
        let is_awaited = |slot: Slot| {
            let told = self.assignment(slot);
            !self.table.changed.contains(slot)
                && (told.handover.is_some() || told.joining.is_some())
        };
        !self.publisher.is_pressed
            && self.publisher.waiting.is_empty()
            && self.now - self.publisher.last_store < GATHER
            && (self.holds.awaits_windows() || self.table.unsettled.iter().any(is_awaited))
    }

    pub(super) fn publish(&mut self) {
        if self.publisher.storing.is_some() || self.may_gather() {
            return;
        }
        self.publisher.is_pressed = false;
        let slots_changed = !self.table.changed.is_empty();
        let must_store = std::mem::take(&mut self.publisher.unsaved) || slots_changed;
        let mut batch = Batch { outputs: Vec::new(), newly_listed: Vec::new() };
        if slots_changed || self.publisher.roster_changed || self.publisher.newcomers {
            batch.outputs = self.map_updates();
            let unlisted = self.members.iter().filter(|(_, member)| !member.listed);
            self.publisher.has_held_back = self.awaits_a_seg();
            if !self.publisher.has_held_back {
                batch.newly_listed = unlisted.map(|(id, _)| *id).collect();
            }
        }
        batch.outputs.append(&mut self.publisher.waiting);
        self.publisher.storing = Some(batch);
        if must_store {
            self.publisher.last_store = self.now;
            self.outputs.push_back(Output::Store(self.state()));
        } else {
            self.release_batch();
        }
    }

    pub(super) fn release_batch(&mut self) {
        let Some(batch) = self.publisher.storing.take() else { return };
        self.publisher.sent = self.publisher.version;
        self.outputs.extend(batch.outputs);
        for id in batch.newly_listed {
            if let Some(member) = self.members.get_mut(&id) {
                member.listed = true;
                (self.table.replan, self.stirred) = (true, true);
            }
        }
    }

    fn map_updates(&mut self) -> Vec<Output> {
        self.publisher.version += 1;
        self.publisher.newcomers = false;
        let version = self.publisher.version;
        let mut gateways: Vec<GatewayInfo> = self.gateways().map(|(_, info)| info).collect();
        gateways.sort();
        let servers = self.members.values().map(|member| member.record.info.clone()).collect();
        let roster = Roster { servers, gateways };
        let changed = std::mem::take(&mut self.table.changed);
        self.table.untold.clear();
        // A SEG that has only lost its link still carries calls, and the older servers remember it.
        let mut first_roster = roster.clone();
        if roster.gateways.iter().all(|gateway| gateway.kind != GatewayKind::Seg) {
            let recent = self.publisher.last_seg.filter(|(_, left)| self.now - *left < SEG_MEMORY);
            first_roster.gateways.extend(recent.map(|(seg, _)| seg));
        }
        let change = MapUpdate {
            version,
            roster: std::mem::take(&mut self.publisher.roster_changed).then_some(roster),
            slots: changed.iter().map(|slot| (slot, self.assignment(slot))).collect(),
        };

        let mut outputs = Vec::new();
        for (&link, peer) in &mut self.peers {
            let update = if peer.admitted_at.is_none() {
                peer.admitted_at = Some(version);
                outputs.push(Output::Send(link, Command::Admitted(self.cluster)));
                let slots = Slot::all().zip(self.table.slots.iter().copied());
                let slots = slots.filter(|(_, assignment)| assignment.epoch > Epoch(0)).collect();
                MapUpdate { version, roster: Some(first_roster.clone()), slots }
            } else {
                change.clone()
            };
            outputs.push(Output::Send(link, Command::Map(update)));
        }
        outputs
    }

    fn state(&self) -> State {
        State {
            cluster: self.cluster,
            size: self.sizing.size,
            servers: self.members.values().map(|member| member.record.clone()).collect(),
            instances: self.sizing.instances.clone(),
            slots: self.table.slots.clone(),
        }
    }
}
