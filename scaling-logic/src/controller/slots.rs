//! Each slot's next step: seat a standby, swap, reseat; or fail over.

use std::collections::BTreeMap;
use std::time::Duration;

use ebbline_cluster::{Assignment, Epoch, Protocol, ServerId, Slot};

use super::health::Health;
use super::plan::{Candidate, Goal, Planner};
use super::state::Phase;
use super::table::SlotSet;
use super::{Controller, Placement, terms};
use crate::view::{Cause, EventKind};

/// How long two servers that could not reach each other share no slot.
const AVOID: Duration = Duration::from_secs(3);
/// Skewed placement follows the load only once it has changed by this part.
const DEMAND_STEP: f64 = 0.1;

impl Controller {
    pub(super) fn synced(&mut self, id: ServerId, slots: &[(Slot, Epoch)]) {
        for &(slot, epoch) in slots {
            if let Some(now) = self.table.at(slot, epoch).filter(|now| now.joining == Some(id)) {
                self.table.change(slot, Assignment { standby: Some(id), joining: None, ..now });
            }
        }
    }

    pub(super) fn handed_over(&mut self, id: ServerId, slots: &[(Slot, Epoch)]) {
        for &(slot, epoch) in slots {
            if let Some(now) = self.table.at(slot, epoch).filter(|now| now.source() == Some(id)) {
                self.table.change(slot, Assignment { handover: None, ..now });
                self.ledger.count_slot(id);
                self.members.entry(id).and_modify(|member| member.handed_over = self.now);
                self.table.replan |= !self.table.share(id).serves();
            }
        }
    }

    /// `id` serves calls that wait for `peer`: it goes on without.
    pub(super) fn stalled(&mut self, id: ServerId, peer: ServerId) {
        let text = format!("{} gets no answer from {}", self.name(id), self.name(peer));
        self.fail_drains_towards(peer, Some(id), &text);
        let mut freed = false;
        for slot in self.table.in_use() {
            let now = self.assignment(slot);
            let serves = now.owner == Some(id) || now.source() == Some(id);
            if !serves || id == peer || !now.is_held_by(peer) {
                continue;
            }
            freed = true;
            if now.handover.is_some() {
                self.table.fail_over(slot, Some(id));
            } else {
                self.table.untold.extend(now.standby.filter(|it| *it == peer).map(|it| (slot, it)));
                let [standby, joining] =
                    [now.standby, now.joining].map(|other| other.filter(|other| *other != peer));
                self.table.change(slot, Assignment { standby, joining, ..now });
            }
        }
        if freed {
            self.avoided.insert((id.min(peer), id.max(peer)), self.now + AVOID);
            self.table.replan = true;
            self.note(EventKind::Stalled, text);
        }
    }

    pub(super) fn set_demand(&mut self, servers: f64) {
        let is_news = |known: f64| (servers - known).abs() > DEMAND_STEP * known.max(0.5);
        if self.config.placement == Placement::Skew && self.table.demand.is_none_or(is_news) {
            (self.table.demand, self.table.replan) = (Some(servers), true);
        }
    }

    /// Takes suspects out of their slots, wherever that is safe.
    pub(super) fn rescue_slots(&mut self) {
        if !self.table.replan || self.table.holders().all(|id| self.health(id) == Health::Alive) {
            return;
        }
        let anyone_alive = self.members.values().any(|member| member.health == Health::Alive);
        let mut tally = BTreeMap::<(EventKind, ServerId), u32>::new();
        for slot in self.table.in_use() {
            if let Some(fate) = self.rescue(slot, anyone_alive) {
                *tally.entry(fate).or_default() += 1;
            }
        }
        for ((kind, id), slots) in tally {
            let name = self.name(id);
            self.note(
                kind,
                match kind {
                    EventKind::Failover => format!("standbys took over {slots} slots of {name}"),
                    _ => format!("{slots} slots of {name} had no standby: their calls are lost"),
                },
            );
        }
    }

    /// Returns what happened to the calls of which server, if anything.
    fn rescue(&mut self, slot: Slot, anyone_alive: bool) -> Option<(EventKind, ServerId)> {
        let now = self.assignment(slot);
        let owner = now.owner?;
        if self.health(owner) != Health::Alive {
            if now.standby.is_some_and(|standby| self.is_responsive(standby)) {
                self.table.fail_over(slot, now.standby);
                return Some((EventKind::Failover, owner));
            }
            let is_gone = |id| self.members.get(&id).is_none_or(|member| member.is_gone());
            let is_lost = |id| self.health(id) == Health::Lost && (anyone_alive || is_gone(id));
            if !is_lost(owner) || !now.standby.is_none_or(is_lost) {
                return None;
            }
            // A stale or partial copy is better than none.
            let mut copies = self.table.untold.get(&slot).copied().into_iter().chain(now.joining);
            let heir = copies.find(|holder| self.health(*holder) == Health::Alive);
            self.table.fail_over(slot, heir);
            return Some((EventKind::SlotsLost, owner));
        }
        if let Some(source) = now.source() {
            if self.health(source) == Health::Alive || !self.is_responsive(owner) {
                return None;
            }
            self.table.fail_over(slot, Some(owner));
            return Some((EventKind::Failover, source));
        }
        let joining = now.joining.filter(|joining| self.health(*joining) == Health::Alive);
        // The suspect's copy may be the only one left, unless the owner has outlived it.
        let standby = now.standby.filter(|standby| match self.members.get(standby) {
            Some(member) if member.health == Health::Alive => true,
            member => {
                let since = member.map_or(self.started, |member| member.suspected);
                !self.has_spoken_since(owner, since)
            }
        });
        self.table.change(slot, Assignment { standby, joining, ..now });
        None
    }

    pub(super) fn advance_slots(&mut self) {
        if self.table.replan {
            self.rescue_slots();
            self.table.replan = false;
            self.table.goals = self.plan();
            self.table.in_use().for_each(|slot| self.table.due.put(slot, true));
        }
        let due = std::mem::take(&mut self.table.due);
        due.iter().for_each(|slot| self.step(slot));
        if !due.is_empty() {
            let room = self.config.pace.saturating_sub(self.table.moving.len());
            let next: Vec<Slot> = self.table.queued.iter().take(room).collect();
            next.into_iter().for_each(|slot| self.step(slot));
            // Every step waits for a report, so its own change makes no slot due.
            self.table.due = SlotSet::default();
        }
    }

    fn plan(&mut self) -> Vec<Goal> {
        let members = self.members.values().filter(|member| member.listed && member.takes_slots());
        let servers = members.map(|member| {
            let record = &member.record;
            Candidate {
                id: record.info.id,
                host: &record.host,
                weight: record.weight,
                rank: record.rank,
            }
        });
        let servers: Vec<Candidate> = servers.collect();
        let among: Vec<ServerId> = servers.iter().map(|server| server.id).collect();
        if among != self.moves.among || !self.avoided.is_empty() {
            self.moves.pins.clear();
            self.moves.among = among;
        }
        let mut slots = self.table.slots.clone();
        self.moves.pins.iter().for_each(|(slot, (former, _))| slots[slot.index()] = *former);
        let mut goals = Planner {
            servers,
            slots: &slots,
            standbys: self.config.standbys,
            demand: self.table.demand,
            can_pair: &|a, b| !self.avoided.contains_key(&(a.min(b), a.max(b))),
        }
        .plan();
        self.moves.pins.iter().for_each(|(slot, (_, goal))| goals[slot.index()] = *goal);
        goals
    }

    /// Whether a standby that has no successor may go. A suspect is left to `rescue`. A draining server
    /// keeps its copies to the end, so that it can take everything back if its target dies.
    fn may_drop(&mut self, standby: ServerId, owner: ServerId) -> bool {
        let Some(member) = self.members.get(&standby) else { return false };
        match member.record.phase {
            _ if member.health != Health::Alive => false,
            Phase::Draining(..) => {
                !self.table.share(standby).serves()
                    && self.has_spoken_since(owner, member.phase_since.max(member.handed_over))
            }
            _ => true,
        }
    }

    fn step(&mut self, slot: Slot) {
        let goal = self.table.goals[slot.index()];
        if self.assignment(slot).owner.is_none() && goal.owner.is_some() {
            self.table.fail_over(slot, goal.owner);
        }
        let now = self.assignment(slot);
        let is_leaving = |id: Option<ServerId>| {
            let phase = id.and_then(|id| self.members.get(&id)).map(|member| member.record.phase);
            matches!(phase, Some(Phase::Draining(Cause::Leaving, _)))
        };
        let changes_owner = goal.owner != now.owner || now.handover.is_some();
        let may_move = changes_owner
            && (self.table.moving.contains(slot)
                || self.table.moving.len() < self.config.pace
                || is_leaving(now.owner));
        self.table.moving.put(slot, may_move);
        self.table.queued.put(slot, changes_owner && !may_move);

        let next = match (now.owner, now.handover) {
            (Some(owner), _) if self.health(owner) != Health::Alive => now,
            // A server that got SIGTERM has no time for a slow protocol.
            (_, Some(_)) if is_leaving(now.owner) || is_leaving(now.standby) => {
                let live = Some(terms(Protocol::Live));
                Assignment {
                    handover: now.handover.filter(|it| it.protocol == Protocol::Live).or(live),
                    ..now
                }
            }
            (None, _) | (_, Some(_)) => now,
            (Some(owner), None) if !changes_owner => match (now.standby, goal.standby) {
                (Some(last), None) if !self.may_drop(last, owner) => seat(now, Some(last)),
                _ => seat(now, goal.standby),
            },
            (Some(_), None) if !may_move && (now.standby.is_some() || !self.config.standbys) => now,
            (Some(owner), None) => match now.standby.filter(|_| now.standby == goal.owner) {
                None => seat(now, goal.owner),
                Some(target) if self.is_responsive(target) && self.is_responsive(owner) => {
                    let handover = Some(self.begin_handover(slot, owner, target));
                    let (owner, standby) = (Some(target), Some(owner));
                    Assignment { owner, standby, joining: None, handover, ..now }
                }
                Some(_) => now,
            },
        };
        self.table.change(slot, next);
        let at_goal = next.owner.is_some()
            && (Goal { owner: next.owner, standby: next.standby }) == goal
            && next.joining.is_none()
            && next.handover.is_none();
        self.table.unsettled.put(slot, !at_goal);
    }
}

/// The step towards having `standby`. The present one stays until its successor is synced.
fn seat(now: Assignment, standby: Option<ServerId>) -> Assignment {
    if standby.is_none() || standby == now.standby {
        Assignment { standby, joining: None, ..now }
    } else {
        Assignment { joining: standby, ..now }
    }
}
