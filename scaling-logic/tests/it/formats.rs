//! Files and frames of version 1, which every later release must still read.

use std::path::Path;

use ebbline_cluster::control::{
    Answer, CallSummary, Command, Hold, Home, Load, Question, Report, Ticket, Window,
};
use ebbline_cluster::{
    Assignment, ClusterId, Epoch, GatewayInfo, GatewayKind, Key, MapUpdate, Protocol, Roster,
    ServerId, Slot, Time, WIRE_VERSION,
};
use scaling_logic::controller::{Config, Controller, State, StateError, terms};
use scaling_logic::view::ServerState;

use crate::model::server::ModelServer;

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)).unwrap()
}

#[test]
fn a_state_of_version_1_opens_in_the_middle_of_its_drain() {
    let bytes = fixture("state-v1.bin");
    let config = Config { has_driver: true, servers: 3, slots: 12, ..Config::default() };
    let core = Controller::new(config, Time(0), Some(State::decode(&bytes).unwrap()), ClusterId(9));
    let servers: Vec<_> =
        core.servers().into_iter().map(|it| (it.id, it.state, it.slots)).collect();
    let (serving, draining) = (ServerState::Serving, ServerState::Draining);
    assert_eq!(
        servers,
        [("s1".into(), draining, 0), ("s2".into(), serving, 6), ("s3".into(), serving, 6)]
    );
    assert_eq!((core.status().wanted, core.migrations()[0].protocol), (2, Protocol::Wait));

    assert!((0..bytes.len()).all(|length| State::decode(&bytes[..length]).is_err()));
    assert!(matches!(State::decode(b"EBBS\0\x02"), Err(StateError::Version(2))));
}

fn every_message() -> (Vec<Report>, Vec<Command>) {
    let (mut server, id, slot) =
        (ModelServer::new("s1", 1), ServerId(2), Slot::try_from(4095).unwrap());
    let gateway = GatewayInfo { kind: GatewayKind::Seg, sip: "[::1]:5060".parse().unwrap() };
    let (ticket, key) = (Ticket { source: id, number: 3 }, Key(u64::MAX));
    let (hold, calls) =
        (Hold { ticket, keys: vec![key], discard: true }, vec![Window { key, micros: 4 }]);
    let [call, call_id, callee_call_id, from, to] = ["a", "b", "c", "d", "e"].map(String::from);
    let homes = vec![Home { server: "s1".into(), since_unix_ms: 5 }];
    let found = CallSummary {
        id: call,
        call_id,
        callee_call_id,
        from,
        to,
        answered: true,
        started_unix_ms: 6,
        homes,
    };
    let mut reports = vec![
        server.enrolment(),
        Report::EnrolGateway(gateway),
        Report::Applied { version: 7 },
        Report::Heartbeat(Load { calls: 1, registrations: 2, offered: 3, refused: 4 }),
        Report::Synced(vec![(slot, Epoch(8))]),
        Report::HandedOver(vec![(slot, Epoch(9))]),
        Report::Moved { to: id, protocol: Protocol::Lip, calls: calls.clone() },
        Report::Stalled { peer: id },
        Report::Leaving,
        Report::WantHold(hold.clone()),
        Report::Holding(ticket),
        Report::Release(vec![key]),
        Report::Released(calls),
    ];
    let answers = [
        Answer::Found(vec![found]),
        Answer::Exported { json: "{}".into() },
        Answer::Imported { entries: 1 },
    ];
    reports.extend(answers.map(|answer| Report::Answer { id: 1, answer: Ok(answer) }));

    let (owner, standby, handover) = (Some(id), Some(server.info.id), Some(terms(Protocol::Gip)));
    let assignment =
        Assignment { epoch: Epoch(2), fence: Epoch(1), owner, standby, joining: None, handover };
    let roster = Some(Roster { servers: vec![server.info], gateways: vec![gateway] });
    let mut commands = vec![
        Command::Admitted(ClusterId(1)),
        Command::Refused { reason: "no".into() },
        Command::Expelled,
        Command::Map(MapUpdate { version: 7, roster, slots: vec![(slot, assignment)] }),
        Command::Stop,
        Command::Hold(hold),
        Command::Held(ticket),
        Command::Release(vec![key]),
    ];
    let questions = [
        Question::Find { text: "a".into(), limit: 2 },
        Question::Export,
        Question::Import { json: "{}".into() },
    ];
    commands.extend(questions.map(|question| Command::Ask { id: 1, question }));
    (reports, commands)
}

#[test]
fn control_messages_change_only_with_the_wire_version() {
    let bytes = fixture(&format!("control-v{WIRE_VERSION}.bin"));
    assert_eq!(postcard::from_bytes(&bytes), Ok(every_message()));

    let http = "127.0.0.1:80".parse().ok();
    let monitoring = (Question::Monitoring, Answer::Monitoring { http });
    assert_eq!(postcard::from_bytes(&[3, 3, 1, 0, 127, 0, 0, 1, 80]), Ok(monitoring));
}
