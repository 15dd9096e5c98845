//! Who is alive. A suspicion is cheap and may be false; giving a server up may cost calls.

use std::time::Duration;

use ebbline_cluster::control::Load;
use ebbline_cluster::{GatewayKind, ServerId, Time};

use super::publish::Role;
use super::state::{Phase, Record};
use super::{Controller, LinkId, Output, RequestId};
use crate::view::EventKind;

/// A tick this late means that the controller itself stood still.
const OWN_PAUSE: Duration = Duration::from_millis(50);
const LOST_AFTER_SILENCE: Duration = Duration::from_secs(5);
const LOST_AFTER_CLOSE: Duration = Duration::from_secs(1);
const REMOVED_AFTER_SILENCE: Duration = Duration::from_secs(30);
const REMOVED_AFTER_CLOSE: Duration = Duration::from_secs(3);
/// How long a server that was told to exit may take.
const EXIT_LIMIT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Health {
    Alive,
    /// Its standbys take over, but what it alone holds waits for it.
    Suspect,
    /// Its slots may be given away empty, and the driver replaces it.
    Lost,
}

pub(super) struct Member {
    pub record: Record,
    pub link: Option<LinkId>,
    pub health: Health,
    pub heard: Time,
    /// When it last stopped being `Alive`.
    pub suspected: Time,
    /// Like `heard`, but moved forward by the controller's own pauses.
    pub silent_since: Time,
    pub closed: Option<Time>,
    /// The driver saw it end, or another server has taken its name.
    pub exited: bool,
    /// A roster with it has been sent, so it may be given slots.
    pub listed: bool,
    /// A slot waits for a sign of life from it.
    pub awaited: bool,
    pub load: Option<Load>,
    /// When its phase began.
    pub phase_since: Time,
    /// When it last finished handing a slot over.
    pub handed_over: Time,
    /// The first version of the map in which a draining server holds nothing, and its time.
    pub emptied: Option<(u64, Time)>,
    /// Who waits for its drain.
    pub request: Option<RequestId>,
}

impl Member {
    pub fn new(record: Record, silent_since: Time) -> Self {
        Member {
            record,
            link: None,
            health: Health::Alive,
            heard: Time(0),
            suspected: Time(0),
            silent_since,
            closed: None,
            exited: false,
            listed: false,
            awaited: false,
            load: None,
            phase_since: silent_since,
            handed_over: Time(0),
            emptied: None,
            request: None,
        }
    }

    pub fn name(&self) -> &str {
        &self.record.info.name
    }

    pub fn takes_slots(&self) -> bool {
        self.record.phase == Phase::Serving && self.health == Health::Alive
    }

    /// Certainly not running.
    pub fn is_gone(&self) -> bool {
        self.link.is_none()
            && (self.exited || self.record.phase == Phase::Stopping && self.closed.is_some())
    }

    fn is_absent_for(&self, now: Time, silence: Duration, close: Duration) -> bool {
        now - self.silent_since >= silence || self.closed.is_some_and(|at| now - at >= close)
    }
}

impl Controller {
    pub(super) fn advance_clock(&mut self, now: Time) {
        if now - self.next_tick > OWN_PAUSE {
            let pause = now - self.now;
            for member in self.members.values_mut() {
                member.silent_since = member.silent_since + pause;
                member.closed = member.closed.map(|at| at + pause);
            }
            self.next_tick = now;
        }
        self.now = self.now.max(now);
    }

    pub(super) fn heard_from(&mut self, id: ServerId) {
        let now = self.now;
        let Some(member) = self.members.get_mut(&id) else { return };
        (member.heard, member.silent_since, member.closed) = (now, now, None);
        let returned = member.health != Health::Alive;
        if std::mem::take(&mut member.awaited) || returned {
            member.health = Health::Alive;
            (self.table.replan, self.stirred) = (true, true);
        }
        if returned {
            self.note(EventKind::Recovered, format!("{} speaks again", self.name(id)));
            self.doubt_own_view(id);
        }
    }

    /// If `speaker` is the only server in sight, it may be the controller that was cut off: the
    /// others get their full time again.
    pub(super) fn doubt_own_view(&mut self, speaker: ServerId) {
        let now = self.now;
        if self.members.iter().any(|(id, other)| *id != speaker && other.health == Health::Alive) {
            return;
        }
        for (id, other) in &mut self.members {
            if *id != speaker && !other.is_gone() {
                (other.health, other.silent_since) = (Health::Suspect, now);
                other.closed = other.closed.and(Some(now));
            }
        }
    }

    /// A server that is not a member is lost.
    pub(super) fn health(&self, id: ServerId) -> Health {
        self.members.get(&id).map_or(Health::Lost, |member| member.health)
    }

    /// Whether the server spoke so lately that it cannot have fallen silent together with one that
    /// is suspected now. If not, its next word has the slots looked at again.
    pub(super) fn is_responsive(&mut self, id: ServerId) -> bool {
        self.has_spoken_since(id, self.now - self.config.suspect_after * 5 / 8)
    }

    pub(super) fn has_spoken_since(&mut self, id: ServerId, time: Time) -> bool {
        self.members.get_mut(&id).is_some_and(|member| {
            let has =
                member.health == Health::Alive && member.link.is_some() && member.heard > time;
            member.awaited |= !has;
            has
        })
    }

    pub(super) fn link_down(&mut self, link: LinkId) {
        match self.peers.remove(&link).map(|peer| peer.role) {
            Some(Role::Server(id)) => {
                if let Some(member) = self.members.get_mut(&id) {
                    (member.link, member.closed) = (None, Some(self.now));
                }
                self.check_health();
            }
            Some(Role::Gateway { info, .. }) => {
                if info.kind == GatewayKind::Seg {
                    self.publisher.last_seg = Some((info, self.now));
                }
                self.publisher.roster_changed = true;
                self.gateway_gone(link);
            }
            None => {}
        }
    }

    pub(super) fn close(&mut self, link: LinkId) {
        self.outputs.push_back(Output::Close(link));
        self.link_down(link);
    }

    pub(super) fn check_health(&mut self) {
        let (now, limit) = (self.now, self.config.suspect_after);
        let mut suspects = Vec::new();
        for (&id, member) in &mut self.members {
            let before = member.health;
            // A server says nothing between its enrolment and its admission, which waits for the store.
            let peer = member.link.and_then(|link| self.peers.get(&link));
            if peer.is_some_and(|peer| !peer.is_admitted(&self.publisher)) {
                member.silent_since = now;
            }
            let silence = LOST_AFTER_SILENCE.max(limit * 2);
            if member.is_gone() || member.is_absent_for(now, silence, LOST_AFTER_CLOSE) {
                member.health = Health::Lost;
            } else if before == Health::Alive && member.is_absent_for(now, limit, Duration::ZERO) {
                member.health = Health::Suspect;
            } else if before == Health::Alive {
                self.next_tick = self.next_tick.min(member.silent_since + limit);
            }
            self.table.replan |= member.health != before;
            if before != Health::Alive || member.health == before {
                continue;
            }
            member.suspected = now;
            if member.record.phase != Phase::Stopping {
                let what = match member.closed {
                    Some(_) => "closed its link".into(),
                    None if member.exited => "has exited".into(),
                    None => format!("has been silent for {limit:?}"),
                };
                suspects.push((id, format!("{} {what}", member.name())));
            }
        }
        for (id, text) in suspects {
            self.fail_drains_towards(id, None, &text);
            self.note(EventKind::Suspected, text);
        }
    }

    /// Takes servers that have stopped, or have been lost for long, off the roster.
    pub(super) fn remove_departed(&mut self) {
        let now = self.now;
        let has_departed = |member: &Member| match member.record.phase {
            Phase::Stopping if now - member.phase_since >= EXIT_LIMIT => true,
            // A drain's caller may look for the process, so wait until the driver has seen it end.
            Phase::Stopping if self.is_own(member.name()) => member.is_gone() && member.exited,
            _ => {
                member.is_gone()
                    || member.health == Health::Lost
                        && member.is_absent_for(now, REMOVED_AFTER_SILENCE, REMOVED_AFTER_CLOSE)
            }
        };
        let departed: Vec<ServerId> = (self.members.iter())
            .filter(|(id, member)| has_departed(member) && self.table.share(**id).held == 0)
            .map(|(id, _)| *id)
            .collect();
        for id in departed {
            self.conclude_drain(id);
            let Some(member) = self.members.remove(&id) else { continue };
            if let Some(link) = member.link {
                self.close(link);
            }
            let how = if member.record.phase == Phase::Stopping { "stopped" } else { "is gone" };
            self.note(EventKind::Removed, format!("{} {how}", member.name()));
            self.table.shares.remove(&id);
            self.forget_instance(&member);
            self.publisher.change_servers();
            self.table.replan = true;
        }
    }

    pub(super) fn count_load(&mut self, id: ServerId, load: Load) {
        let earlier = self.members.get_mut(&id).and_then(|member| member.load.replace(load));
        if let Some(earlier) = earlier {
            self.offered =
                self.offered.saturating_add(load.offered.saturating_sub(earlier.offered));
            self.refused =
                self.refused.saturating_add(load.refused.saturating_sub(earlier.refused));
        }
    }
}
