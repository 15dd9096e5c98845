//! What a server does when a slot's assignment changes.

use std::sync::Arc;

use ebbline_cluster::{Assignment, ServerId, Slot, Time};

use super::Server;
use super::store::Role;
use super::wire::Body;

impl Server {
    /// Acts on `new` if it is newer. Epochs in between may have been missed.
    pub(super) fn adopt(&mut self, now: Time, slot: Slot, new: Assignment) {
        let Some(old) = self.map.adopt(slot, new) else { return };
        let me = Some(self.id);
        if !old.is_held_by(self.id) && !new.is_held_by(self.id) {
            return;
        }
        if new.fence > old.fence && new.is_held_by(self.id) {
            self.tell_the_superseded(slot, &old);
        }
        let is_same_handover =
            new.source().is_some() && (old.owner, old.source()) == (new.owner, new.source());
        let is_same_copying =
            new.joining.is_some() && (old.owner, old.joining) == (new.owner, new.joining);
        let state = &mut self.slots[slot.index()];
        state.is_synced = false;
        state.is_yielded &= is_same_handover;
        state.joining_follows &= is_same_copying;
        if !is_same_handover {
            self.stop_giving(slot);
        }

        if new.source() == me {
            if !is_same_handover {
                self.serve_all(now, slot, &old);
            }
            self.start_giving(now, slot, &new);
        } else if new.owner == me && new.source().is_none() {
            self.serve_all(now, slot, &old);
            if let Some(joining) = new.joining {
                self.session(joining).to_copy.push_back(slot);
            }
        } else if new.owner != me {
            self.discard_waiting(slot);
            if new.standby == me {
                for key in self.store.keys_in_slot(slot, |role| role != Role::Copy) {
                    self.store.modify(key, |stored| stored.role = Role::Copy);
                }
            } else if new.joining != me || !is_same_copying {
                self.store.clear_slot(slot);
            }
        }
        self.release_waiting(slot);
    }

    /// A server that the controller cannot reach must hear of its failover from here. Otherwise it
    /// would take this server's later exit for a reason to go on alone.
    fn tell_the_superseded(&mut self, slot: Slot, old: &Assignment) {
        for former in old.owner.into_iter().chain(old.source()) {
            if former != self.id && self.peers.contains_key(&former) {
                self.send_to_peer(former, slot, Body::Refusal);
            }
        }
    }

    /// Takes up the slot's copies, and takes back what was given but not confirmed.
    fn serve_all(&mut self, now: Time, slot: Slot, old: &Assignment) {
        let keys = self.store.keys_in_slot(slot, |role| role != Role::Active);
        if keys.is_empty() {
            return;
        }
        let former = self.name_of(old.holders().find(|&holder| holder != self.id));
        for key in keys {
            self.store.modify(key, |stored| {
                if stored.role == Role::Copy {
                    stored.leave(now, &former);
                }
                stored.role = Role::Active;
            });
        }
    }

    pub(super) fn name_of(&self, server: Option<ServerId>) -> Arc<str> {
        let listed = server.and_then(|server| self.map.roster.server(server));
        listed.map_or("unknown", |server| &server.name).into()
    }
}
