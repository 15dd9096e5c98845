use ebbline_cluster::control::{Command, Hold, Report, Ticket, Window};
use scaling_logic::controller::Input;
use scaling_logic::view::Cause;

use super::*;
use crate::model::server::key_in;

#[test]
fn a_drain_swaps_to_the_standbys_and_costs_one_copy_for_each_slot_held() {
    let mut world = cluster(4);
    let held = world.node("s2").server.has.len();
    world.nodes.values_mut().for_each(|node| node.server.copies = 0);

    let drained = migration(world.request(drain("s2", Protocol::Lip)));

    assert_eq!((drained.moved, drained.window_ms.p99, drained.protocol), (30, 1.5, Protocol::Lip));
    assert_eq!(drained.to, ["s1", "s3", "s4"]);
    world.run(SECOND);
    assert_eq!(world.shares(), "s1:40 s3:40 s4:40");
    assert_eq!(world.nodes.values().map(|node| node.server.copies).sum::<usize>(), held);
    assert!(world.has_every_call() && world.core.status().settled);
}

#[test]
fn without_replicas_a_standby_is_seated_for_the_move_and_dropped_after_it() {
    let mut world = World::new(Config { standbys: false, ..config(3) });
    assert_eq!(migration(world.request(drain("s1", Protocol::Live))).moved, 40);
    assert!(world.has_every_call() && world.map().iter().all(|it| it.standby.is_none()));
}

#[test]
fn the_last_server_and_an_unknown_one_are_refused() {
    let mut world = cluster(1);
    let refusal = world.request(drain("s1", Protocol::Live)).unwrap_err();
    assert!(refusal.to_string().contains("nowhere to move"), "{refusal}");
    assert_eq!(world.request(drain("s9", Protocol::Live)), Err(Refusal::NoSuchServer("s9".into())));
    assert!(world.has_every_call() && world.core.status().settled);
}

#[test]
fn a_drain_whose_target_dies_or_freezes_fails_and_the_source_serves_on() {
    for (standbys, dies) in [(true, true), (true, false), (false, false)] {
        let mut world = World::new(Config { standbys, ..config(3) });
        world.node("s2").frozen = !dies;
        let request = world.ask(drain("s1", if dies { Protocol::Wait } else { Protocol::Live }));
        if dies {
            world.await_handover();
            world.kill("s2");
        }
        let refusal = world.answer(request).unwrap_err().to_string();
        assert!(refusal.contains("s1 serves on") && refusal.contains("s2"), "{refusal}");
        assert_eq!(world.core.status().wanted, 3);
        world.nodes.values_mut().for_each(|node| node.frozen = false);
        world.run(SECOND * 8);
        assert!(world.has_every_call() && world.nodes.contains_key("s1"));
    }
}

#[test]
fn of_two_servers_the_source_can_take_back_every_call_until_the_drain_ends() {
    let mut world = cluster(2);
    let request = world.ask(drain("s1", Protocol::Wait));
    world.run(SECOND);
    world.kill("s2");
    assert!(matches!(world.answer(request), Err(Refusal::Failed(_))));
    world.settle();
    assert!(world.has_every_call());
}

#[test]
fn an_empty_server_is_stopped_only_when_gateways_and_dns_have_let_go() {
    let mut world = cluster(4);
    world.add_gateway();
    assert!(migration(world.request(drain("s1", Protocol::Live))).duration_ms < 300);
    world.gateways_are_deaf = true;
    let bounded = migration(world.request(drain("s2", Protocol::Live))).duration_ms;
    assert!((2000..2500).contains(&bounded), "{bounded}");

    let mut world = World::new(Config { dns_ttl: SECOND * 5, ..config(2) });
    assert!(migration(world.request(drain("s1", Protocol::Live))).duration_ms > 5000);
}

#[test]
fn sigterm_hurries_a_wait_and_the_driver_replaces_an_undrained_server() {
    let mut world = cluster(3);
    let request = world.ask(drain("s1", Protocol::Wait));
    world.run(SECOND);
    assert_eq!(world.core.migrations()[0].slots_left, 40);
    world.report("s1", Report::Leaving);
    assert_eq!(migration(world.answer(request)).moved, 40);

    world.report("s2", Report::Leaving);
    world.settle();
    assert_eq!(world.shares(), "s3:60 s4:60");
    assert!(world.has_every_call());
}

#[test]
fn the_last_server_waits_for_its_successor_only_if_one_is_starting() {
    let mut world = cluster(1);
    world.report("s1", Report::Leaving);
    world.settle();
    assert!(world.shares() == "s2:120" && world.has_every_call());

    world.starts_fail = true;
    world.report("s2", Report::Leaving);
    assert!(world.run_until("exit", |world| world.nodes.is_empty()) < SECOND / 4);
}

#[test]
fn a_hold_is_confirmed_by_all_gateways_and_the_longest_window_counts() {
    let mut world = cluster(2);
    let gateways = [world.add_gateway(), world.add_gateway()];
    world.settle();
    world.ask(drain("s1", Protocol::Wait));
    world.await_handover();
    let (source, to) = (world.node("s1").server.info.id, world.node("s2").server.info.id);
    let (ticket, key) = (Ticket { source, number: 1 }, key_in(Slot::try_from(7).unwrap()));
    let hold = Hold { ticket, keys: vec![key], discard: true };

    world.report("s1", Report::WantHold(hold.clone()));
    for gateway in gateways {
        world.step();
        assert!(!world.commands.contains(&Command::Held(ticket)));
        world.feed(Input::Report(gateway, Report::Holding(ticket)));
    }
    world.step();
    assert!(world.commands.contains(&Command::Held(ticket)));

    let calls = vec![Window { key, micros: 9000 }];
    world.report("s1", Report::Moved { to, protocol: Protocol::Gip, calls });
    world.report("s1", Report::Release(vec![key]));
    world.step();
    for (gateway, micros) in gateways.into_iter().zip([4000, 2000]) {
        assert_eq!(
            world.gateways[&gateway],
            [Command::Hold(hold.clone()), Command::Release(vec![key])]
        );
        world.feed(Input::Report(gateway, Report::Released(vec![Window { key, micros }])));
    }
    let running = &world.core.migrations()[0];
    assert_eq!((running.moved, running.window_ms.max), (1, 4.0));
}

#[test]
fn a_slot_moved_by_hand_stays_and_no_other_moves_back() {
    for standbys in [true, false] {
        let mut world = World::new(Config { standbys, ..config(2) });
        let (before, first) = (world.map(), world.node("s1").server.info.id);
        let slots = Slot::all().zip(&before).filter(|(_, it)| it.owner == Some(first));
        for (slot, _) in slots.take(3) {
            let request = Request::Move { slot, to: None, terms: terms(Protocol::Lip) };
            let moved = migration(world.request(request));
            assert_eq!((moved.cause, moved.moved, moved.protocol), (Cause::Move, 1, Protocol::Lip));
        }
        world.restart_link("s1");
        assert_eq!(world.map().iter().zip(&before).filter(|(a, b)| a != b).count(), 3);
        assert!(world.shares() == "s1:57 s2:63" && world.has_every_call());
    }
}

impl World {
    /// A second link that replaces the first, as after a timeout that only the server noticed.
    fn restart_link(&mut self, name: &str) {
        self.node(name).link = None;
        self.run(SECOND);
    }
}

#[test]
fn progress_shares_its_stores_but_all_of_it_is_told_and_a_failover_does_not_wait() {
    let mut world = cluster(4);
    let source = Some(world.node("s1").server.info.id);
    world.ask(drain("s1", Protocol::Wait));
    world.run(SECOND);
    let leaving = Slot::all().filter(|&slot| world.core.assignment(slot).source() == source);
    let leaving: Vec<Slot> = leaving.collect();
    let hand_over = |world: &mut World, slot: Slot| {
        world.report("s1", Report::HandedOver(vec![(slot, world.core.assignment(slot).epoch)]));
        let before = world.disk.clone();
        world.step();
        world.disk != before
    };

    let stores = leaving[..20].iter().filter(|&&slot| hand_over(&mut world, slot)).count();
    assert!((4..=8).contains(&stores), "{stores} stores in 200 ms");
    world.run(SECOND / 5);
    assert!(leaving[..20].iter().all(|&it| world.node("s1").server.map.get(it).handover.is_none()));

    leaving[20..].iter().find(|&&slot| hand_over(&mut world, slot)).unwrap();
    let dead = world.node("s2").server.info.id;
    world.kill("s2");
    let is_told = |world: &World| {
        world.nodes["s3"].server.map.iter().all(|(_, told)| told.owner != Some(dead))
    };
    assert!(world.run_until("the failover", is_told) <= 3 * crate::model::world::STEP);
}

#[test]
fn a_leaving_server_waits_for_others_that_are_only_suspected() {
    let mut world = cluster(2);
    world.starts_fail = true;
    world.node("s2").frozen = true;
    world.run(SECOND);
    world.report("s1", Report::Leaving);
    world.run(SECOND);
    world.node("s2").frozen = false;
    world.run_until("the exit", |world| !world.nodes.contains_key("s1"));
    assert!(world.shares().ends_with("s2:120") && world.has_every_call());
}

#[test]
fn the_last_copies_outlast_an_owner_that_fell_silent_before_their_hand_over_ended() {
    let mut world = cluster(2);
    let source = Some(world.node("s1").server.info.id);
    world.ask(drain("s1", Protocol::Wait));
    world.run(SECOND);
    world.node("s2").frozen = true;
    world.step();
    let leaving = Slot::all().zip(world.map()).filter(|(_, it)| it.source() == source);
    world.report("s1", Report::HandedOver(leaving.map(|(slot, it)| (slot, it.epoch)).collect()));
    world.run(SECOND);
    assert!(world.has_every_call(), "{}", world.shares());
}
