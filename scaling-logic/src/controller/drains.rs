//! Emptying a server and stopping it: for an operator, a scale-in, a roll or SIGTERM.

use std::collections::VecDeque;
use std::time::Duration;

use ebbline_cluster::control::Command;
use ebbline_cluster::{Handover, Protocol, ServerId, Time};

use super::health::{Health, Member};
use super::state::Phase;
use super::{Controller, Outcome, Output, RECONNECT, Refusal, RequestId, deadline, terms};
use crate::view::{Cause, EventKind, Migration, name_of};

/// How long an empty server waits for a gateway to confirm the map.
const GATEWAY_WAIT: Duration = Duration::from_secs(2);
/// For a resolver to ask again once the TTL is over.
const DNS_MARGIN: Duration = Duration::from_millis(250);
/// How long the last server waits after SIGTERM for a successor that is starting.
const SUCCESSOR_WAIT: Duration = Duration::from_secs(5);
/// A drain fails when it has overrun its deadline by this much.
pub(super) const OVERRUN: Duration = Duration::from_secs(120);

pub(super) struct Roll {
    pub request: RequestId,
    pub terms: Handover,
    /// The first is being replaced.
    pub old: VecDeque<ServerId>,
    /// Set once the first may have its successor started.
    pub under_way: bool,
    pub done: Vec<Migration>,
}

impl Controller {
    pub(super) fn request_drain(
        &mut self,
        request: RequestId,
        name: &str,
        terms: Handover,
    ) -> Result<(), Refusal> {
        let id = self.named(name)?;
        let member = &self.members[&id];
        if member.record.phase != Phase::Serving {
            return Err(Refusal::Conflict(format!("{name} is being drained already")));
        }
        if member.health != Health::Alive {
            let text = format!("{name} does not answer, so it cannot hand over its calls");
            return Err(Refusal::Conflict(text));
        }
        if !self.has_taker(id) {
            return Err(Refusal::Conflict(format!(
                "cannot drain {name}: nowhere to move its calls, as no other server is serving"
            )));
        }
        self.begin_drain(id, Cause::Drain, terms);
        self.members.entry(id).and_modify(|member| member.request = Some(request));
        self.set_wanted(self.sizing.size.wanted.saturating_sub(1).max(1), "a drain");
        Ok(())
    }

    pub(super) fn request_roll(
        &mut self,
        request: RequestId,
        terms: Handover,
    ) -> Result<(), Refusal> {
        if self.roll.is_some() {
            return Err(Refusal::Conflict("a roll is under way already".into()));
        }
        let mut own: Vec<&Member> = self.members.values().collect();
        own.retain(|member| self.is_own(member.name()));
        own.sort_by_key(|member| member.record.rank);
        if own.is_empty() || !self.config.has_driver {
            let text = "no server was started by this controller's driver: start new servers, \
                        then send the old ones SIGTERM";
            return Err(Refusal::Conflict(text.into()));
        }
        let old = own.iter().map(|member| member.record.info.id).collect();
        self.roll = Some(Roll { request, terms, old, under_way: false, done: Vec::new() });
        self.retry_starts_now();
        Ok(())
    }

    pub(super) fn fail_roll(&mut self, cause: &str) {
        if let Some(roll) = self.roll.take() {
            let text = format!("the roll stopped with {} servers to go: {cause}", roll.old.len());
            self.reply(roll.request, Err(Refusal::Failed(text)));
        }
    }

    pub(super) fn leaving(&mut self, id: ServerId) {
        let Some(member) = self.members.get(&id) else { return };
        let (phase, is_own) = (member.record.phase, self.is_own(member.name()));
        if !matches!(phase, Phase::Draining(Cause::Leaving, _) | Phase::Stopping) {
            self.begin_drain(id, Cause::Leaving, terms(Protocol::Live));
        }
        if phase == Phase::Serving && !is_own {
            self.discount_outsider();
        }
    }

    pub(super) fn begin_drain(&mut self, id: ServerId, cause: Cause, terms: Handover) {
        let was_serving = self.members.get(&id).is_some_and(Member::takes_slots);
        self.set_phase(id, Phase::Draining(cause, terms));
        if was_serving {
            self.finish_migration(id, None);
        }
        self.open_migration(id, cause, terms.protocol);
        let text = format!("draining {} by {} ({})", self.name(id), terms.protocol, name_of(cause));
        self.note(EventKind::Draining, text);
    }

    pub(super) fn resume_drains(&mut self) {
        for (id, cause, terms) in self.drains() {
            self.open_migration(id, cause, terms.protocol);
        }
    }

    fn drains(&self) -> Vec<(ServerId, Cause, Handover)> {
        let drains = self.members.iter().filter_map(|(id, member)| match member.record.phase {
            Phase::Draining(cause, terms) => Some((*id, cause, terms)),
            _ => None,
        });
        drains.collect()
    }

    fn set_phase(&mut self, id: ServerId, phase: Phase) {
        if let Some(member) = self.members.get_mut(&id) {
            (member.record.phase, member.phase_since, member.emptied) = (phase, self.now, None);
            (self.publisher.unsaved, self.table.replan, self.stirred) = (true, true, true);
        }
    }

    fn has_taker(&self, source: ServerId) -> bool {
        self.members.iter().any(|(id, member)| *id != source && member.takes_slots())
    }

    /// Fails the operators' drains, of `only` or of any server, that `target` has yet to confirm.
    /// Other drains just choose another target.
    pub(super) fn fail_drains_towards(
        &mut self,
        target: ServerId,
        only: Option<ServerId>,
        why: &str,
    ) {
        for (source, cause, _) in self.drains() {
            if cause != Cause::Drain || source == target || only.is_some_and(|only| only != source)
            {
                continue;
            }
            let is_pending = self.table.slots.iter().zip(&self.table.goals).any(|(now, goal)| {
                now.source() == Some(source) && now.owner == Some(target)
                    || now.owner == Some(source) && goal.owner == Some(target)
            });
            if is_pending {
                self.fail_drain(source, cause, &format!("its target failed to confirm: {why}"));
            }
        }
    }

    fn fail_drain(&mut self, id: ServerId, cause: Cause, why: &str) {
        let name = self.name(id);
        let text = format!("the drain of {name} failed, and {name} serves on: {why}");
        self.set_phase(id, Phase::Serving);
        self.finish_migration(id, Some(text.clone()));
        if let Some(request) = self.members.get_mut(&id).and_then(|member| member.request.take()) {
            self.reply(request, Err(Refusal::Failed(text.clone())));
        }
        match cause {
            Cause::Drain => self.set_wanted(self.sizing.size.wanted + 1, "a failed drain"),
            Cause::Roll => self.fail_roll(&text),
            _ => {}
        }
        self.note(EventKind::DrainFailed, text);
    }

    /// Ends the drains that cannot finish.
    pub(super) fn advance_drains(&mut self) {
        for (id, cause, terms) in self.drains() {
            let Some(member) = self.members.get(&id) else { continue };
            let (share, age) = (self.table.share(id), self.now - member.phase_since);
            if share.held == 0 || member.health != Health::Alive {
                continue;
            }
            let is_stranded = !self.has_taker(id) && share.owned > 0;

            let rounds = self.config.slots.div_ceil(self.config.pace.max(1)) as u32;
            if cause == Cause::Leaving {
                // After a restart or a pause of the controller, sound servers are suspects too.
                let may_return =
                    |it: &Member| it.record.phase == Phase::Serving && it.health == Health::Suspect;
                let has_hope = self.expects_a_server() && age < SUCCESSOR_WAIT
                    || self.members.values().any(may_return);
                if !self.has_taker(id) && !has_hope {
                    self.stop(id);
                }
            } else if is_stranded {
                self.fail_drain(id, cause, "there is nowhere to move its calls");
            } else if age > deadline(terms) * rounds + OVERRUN {
                let why = format!("it still holds {} slots after {} s", share.held, age.as_secs());
                self.fail_drain(id, cause, &why);
            }
        }
    }

    /// Stops the servers that hold nothing and that nobody sends to any more.
    pub(super) fn stop_emptied(&mut self) {
        let (now, dns_ttl) = (self.now, self.config.dns_ttl);
        let version = self.publisher.version + u64::from(!self.table.changed.is_empty());
        for (id, ..) in self.drains() {
            let Some(member) = self.members.get_mut(&id) else { continue };
            if self.table.share(id).held > 0 || member.health != Health::Alive {
                continue;
            }
            let (version, since) = *member.emptied.get_or_insert((version, now));
            let in_dns_until = match dns_ttl {
                Duration::ZERO => Time(0),
                ttl => member.phase_since + ttl + DNS_MARGIN,
            };
            // After a restart, a gateway with the old map may not be back yet.
            let all_are_back = !self.resumed || now - self.started >= RECONNECT;
            let is_known =
                self.gateways_have(version) && all_are_back || now - since >= GATEWAY_WAIT;
            if self.publisher.sent >= version && is_known && now >= in_dns_until {
                self.stop(id);
            }
        }
    }

    fn stop(&mut self, id: ServerId) {
        self.set_phase(id, Phase::Stopping);
        if let Some(link) = self.members.get(&id).and_then(|member| member.link) {
            self.publisher.waiting.push(Output::Send(link, Command::Stop));
        }
    }

    /// Answers whoever waits for a server that is leaving the roster.
    pub(super) fn conclude_drain(&mut self, id: ServerId) {
        let Some(member) = self.members.get_mut(&id) else { return };
        let request = member.request.take();
        let error = (member.record.phase != Phase::Stopping)
            .then(|| format!("{} died before it had handed over its calls", member.name()));
        let migration = self.finish_migration(id, error.clone());
        if let Some(roll) = self.roll.as_mut().filter(|roll| roll.old.front() == Some(&id)) {
            roll.done.extend(migration.clone());
        }
        let result = match (error, migration) {
            (Some(error), _) => Err(Refusal::Failed(error)),
            (None, migration) => Ok(migration.map_or(Outcome::Done, Outcome::Migrated)),
        };
        if let Some(request) = request {
            self.reply(request, result);
        }
    }

    /// Moves a roll on once the cluster is whole again. Returns the server whose turn it is.
    pub(super) fn advance_roll(&mut self) -> Option<(ServerId, Handover)> {
        let is_settled = self.roll.is_some() && self.is_settled();
        let roll = self.roll.as_mut()?;
        while roll.old.front().is_some_and(|id| !self.members.contains_key(id)) {
            roll.old.pop_front();
            roll.under_way = false;
        }
        roll.under_way |= is_settled;
        match roll.old.front() {
            Some(id) if roll.under_way && self.members.get(id)?.takes_slots() => {
                Some((*id, roll.terms))
            }
            None if is_settled => {
                let roll = self.roll.take()?;
                self.reply(roll.request, Ok(Outcome::Rolled(roll.done)));
                None
            }
            _ => None,
        }
    }
}
