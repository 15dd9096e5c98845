//! The rules that are checked after every step, and the excuses for breaking some of them.

use std::collections::BTreeMap;
use std::time::Duration;

use ebbline_cluster::{Assignment, Epoch, Key, ServerId, Slot};
use ebbline_sip::{Essentials, Message, Method};
use sip_server::CallRecord;

use super::chaos::Strike;
use super::network::{Node, Power};
use super::world::World;
use super::{Count, Rule, cast};
use crate::phone::{Call, Outcome, State};

/// SIP sends an INVITE seven times. A call must outlive this many lost datagrams and one outage.
pub const BEARABLE_LOSS: u32 = 3;
/// A server that is away for less than this is waited for, even with no standby to replace it.
const LONG_OUTAGE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub struct Parties {
    pub caller: usize,
    pub callee: usize,
}

/// A call, or a user's registration. The users come first, in the order of their phones.
pub struct Subject {
    pub name: &'static str,
    pub key: Key,
    pub parties: Option<Parties>,
    /// Datagrams of it that the network has lost.
    pub losses: u32,
    /// Its slot has been without any live holder.
    was_exposed: bool,
    /// It broke a rule, and was excused.
    is_forgiven: bool,
    pub has_failed_over: bool,
    /// The ids of its call records.
    pub records: Vec<String>,
    /// The servers that act for it, each with the fence that it knows.
    actors: Vec<(usize, Epoch)>,
    last_actor: Option<(usize, Epoch)>,
    has_changed_hands: bool,
    /// By Call-ID and CSeq: the branches of the requests that servers have sent.
    legs: BTreeMap<Vec<u8>, BTreeMap<u32, Vec<u8>>>,
}

impl Subject {
    pub fn new(name: &'static str, key: Key, parties: Option<Parties>) -> Self {
        Subject {
            name,
            key,
            parties,
            losses: 0,
            was_exposed: false,
            is_forgiven: false,
            has_failed_over: false,
            records: Vec::new(),
            actors: Vec::new(),
            last_actor: None,
            has_changed_hands: false,
            legs: BTreeMap::new(),
        }
    }
}

#[derive(Default)]
pub struct Judge {
    pub subjects: Vec<Subject>,
    /// By slot: the newest fence that an owner has acted on.
    fences: [Epoch; cast::SLOTS],
    /// By server: how much it had decided, and not yet sent, when it was last superseded.
    last_words: BTreeMap<usize, u64>,
    /// By phone: the failures that have been judged.
    failures_seen: [usize; cast::TRUNK + 1],
}

impl World {
    /// Why the subject may suffer, if it may.
    pub(super) fn excuse(&self, index: usize) -> Option<Count> {
        let subject = &self.judge.subjects[index];
        if subject.was_exposed {
            let has_standbys = self.scenario.has_standbys();
            return Some(if has_standbys {
                Count::ExcusedOverlap
            } else {
                Count::ExcusedNoStandby
            });
        } else if subject.losses > BEARABLE_LOSS {
            return Some(Count::ExcusedLoss);
        }
        // Until it rings, a call depends on its users' entries too.
        let Parties { caller, callee } = subject.parties?;
        let has_rung = self.phones[callee].call(subject.name).is_some();
        let state = self.phones[caller].call(subject.name).map(Call::state);
        if self.chaos.was_split && state == Some(State::Ended(Outcome::Rejected(504))) {
            return Some(Count::ExcusedSplit);
        }
        let users = [caller, callee].into_iter().filter(|&user| user != cast::TRUNK && !has_rung);
        users
            .filter(|&user| self.judge.subjects[user].was_exposed)
            .find_map(|user| self.excuse(user))
    }

    /// A breach of a rule that holds only for subjects without an excuse.
    pub(super) fn complain(&mut self, rule: Rule, index: usize, text: String) {
        let Some(excuse) = self.excuse(index) else { return self.violate(rule, Some(index), text) };
        self.note(Some(index), || format!("excused ({excuse:?}): {text}"));
        if !std::mem::replace(&mut self.judge.subjects[index].is_forgiven, true) {
            self.count(excuse);
        }
    }

    /// Marks what lives in a slot whose owner and standby are both dead or long away. With
    /// standbys, that is an excuse only if faults have overlapped.
    pub(super) fn review_exposure(&mut self) {
        if self.scenario.has_standbys() && !self.chaos.has_overlapped {
            return;
        }
        let is_away = |id: ServerId| {
            let Some(node) = self.server_with(id).map(Node::Server) else { return true };
            self.chaos.active.iter().any(|&(strike, length)| match strike {
                Strike::Pause(it) | Strike::Partition((it, None | Some(Node::Controller))) => {
                    it == node && length >= LONG_OUTAGE
                }
                _ => false,
            })
        };
        let exposed =
            self.control.table.map(|it| it.owner.into_iter().chain(it.standby).all(is_away));
        for subject in &mut self.judge.subjects {
            subject.was_exposed |= exposed[subject.key.slot().index()];
        }
    }

    pub(super) fn note_failover(&mut self, slot: Slot, before: &Assignment) {
        self.count(Count::SlotFailovers);
        if before.handover.is_some() {
            self.count(Count::SlotFailoversDuringHandover);
        } else if before.joining.is_some() {
            self.count(Count::SlotFailoversDuringCopy);
        }
        let subjects = self.judge.subjects.iter_mut().filter(|it| it.key.slot() == slot);
        subjects.for_each(|subject| subject.has_failed_over = true);
    }

    /// Between two failovers of its slot, no two servers ever act for one call.
    pub(super) fn check_actors(&mut self, server: usize) {
        let is_living = self.net.power(Node::Server(server)) != Power::Off;
        for slot in Slot::all().take(cast::SLOTS) {
            let core = &self.servers[server].core;
            let Assignment { owner, fence, .. } = core.assignment(slot);
            if owner == Some(core.id()) && fence > self.judge.fences[slot.index()] {
                self.judge.fences[slot.index()] = fence;
                let waiting = self.servers.iter().map(|other| other.core.stats().waiting);
                self.judge.last_words = waiting.enumerate().collect();
            }
        }
        for index in 0..self.judge.subjects.len() {
            let (core, subject) = (&self.servers[server].core, &mut self.judge.subjects[index]);
            subject.actors.retain(|(actor, _)| *actor != server);
            if !is_living || !core.acts_for(subject.key) {
                continue;
            }
            let fence = core.assignment(subject.key.slot()).fence;
            let rival = subject.actors.iter().find(|(_, known)| *known == fence).copied();
            subject.actors.push((server, fence));
            if let Some((rival, _)) = rival {
                let text = format!("server{rival} and server{server} both act for it");
                self.violate(Rule::OneActor, Some(index), text);
            } else if subject.last_actor.is_none_or(|(_, last)| last <= fence)
                && let Some((former, last)) = subject.last_actor.replace((server, fence))
                && former != server
            {
                subject.has_changed_hands = true;
                self.note(Some(index), || {
                    format!("it passes from server{former} to server{server}")
                });
                self.count_passage(index, last < fence);
            }
        }
    }

    fn count_passage(&mut self, index: usize, is_failover: bool) {
        let Subject { name, parties, .. } = self.judge.subjects[index];
        let Some(caller) = parties.and_then(|it| self.phones[it.caller].call(name)) else { return };
        self.count(match (caller.state(), is_failover) {
            (State::Ended(_), _) => return,
            (State::Calling, false) => Count::MovesWhileDialling,
            (State::Calling, true) => Count::FailoversWhileDialling,
            (State::Ringing, false) => Count::MovesWhileRinging,
            (State::Ringing, true) => Count::FailoversWhileRinging,
            (State::HangingUp, false) => Count::MovesWhileHangingUp,
            (State::HangingUp, true) => Count::FailoversWhileHangingUp,
            (_, false) => Count::MovesWhileTalking,
            (_, true) => Count::FailoversWhileTalking,
        });
    }

    /// A server that has been superseded may only finish saying what its followers had accepted.
    /// Returns false if it goes on alone after a reset, which only the gateways' fence contains.
    fn check_voice(&mut self, server: usize, index: usize) -> bool {
        let slot = self.judge.subjects[index].key.slot();
        if self.servers[server].core.assignment(slot).fence >= self.judge.fences[slot.index()] {
            return true;
        }
        if self.chaos.misled.contains(&Node::Server(server)) {
            self.count(Count::ExcusedReset);
            return false;
        }
        match self.judge.last_words.get_mut(&server).filter(|left| **left > 0) {
            Some(left) => *left -= 1,
            None => {
                let text = format!("server{server} speaks for it after another has taken it over");
                self.complain(Rule::OneActor, index, text);
            }
        }
        true
    }

    pub(super) fn check_sent(
        &mut self,
        server: usize,
        index: usize,
        message: &Message<'_>,
        head: &Essentials<'_>,
    ) {
        if !self.check_voice(server, index)
            || matches!(message.method(), None | Some(Method::Ack | Method::Cancel))
        {
            return;
        }
        let (subject, cseq) = (&mut self.judge.subjects[index], head.cseq.number);
        let branch = head.via.params.get("branch").unwrap_or_default();
        let leg = subject.legs.entry(head.call_id.to_vec()).or_default();
        let highest = leg.last_key_value().map_or(0, |(&highest, _)| highest);
        let text = match leg.insert(cseq, branch.to_vec()) {
            Some(earlier) if earlier != branch => format!("two requests have CSeq {cseq}"),
            // One that a former server had no time to send is first seen as a retransmission.
            None if cseq < highest && !subject.has_changed_hands => {
                format!("a new request has CSeq {cseq}, after {highest}")
            }
            _ => return,
        };
        self.complain(Rule::CSeqRises, index, format!("from server{server}, {text}"));
    }

    pub(super) fn check_record(&mut self, server: usize, record: &CallRecord) {
        let Some(index) = self.subject_named(&record.call_id) else {
            return self.violate(Rule::OneRecord, None, format!("nobody dialled {record:?}"));
        };
        self.note(Some(index), || format!("server{server} writes {record:?}"));
        if !self.check_voice(server, index) {
            return;
        }
        self.judge.subjects[index].records.push(record.id.clone());
        if self.judge.subjects[index].records.len() > 1 {
            self.complain(Rule::OneRecord, index, "it has a second record".into());
        }
    }

    pub(super) fn check_phone(&mut self, number: usize) {
        while let Some(failure) =
            self.phones[number].stats().failures.get(self.judge.failures_seen[number])
        {
            self.judge.failures_seen[number] += 1;
            let text = format!("phone{number}, the {:?}: {}", failure.side, failure.fault);
            let own = (number != cast::TRUNK).then_some(number);
            match self.subject_named(&failure.call).or(own) {
                Some(index) => self.complain(Rule::PhonesSeeNoFault, index, text),
                None => self.violate(Rule::PhonesSeeNoFault, None, text),
            }
        }
    }

    fn subject_named(&self, name: &str) -> Option<usize> {
        self.judge.subjects.iter().position(|subject| subject.name == name)
    }

    pub(super) fn subject_with(&self, key: Key) -> Option<usize> {
        self.judge.subjects.iter().position(|subject| subject.key == key)
    }

    pub(super) fn subject_of(&self, datagram: &[u8]) -> Option<usize> {
        let message = Message::parse(datagram).ok()?;
        self.subject_with(cast::KEY.of_message(&message.check().ok()?))
    }
}
