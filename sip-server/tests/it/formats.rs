//! What was stored or sent by a released version must still open. Fixtures are never rewritten:
//! a new version adds a file.

use ebbline_cluster::{ClusterKey, GatewayKind, Protocol, Seal, Secret, Sender};
use sip_server::{Frame, Identity, Import, Output, Server, Settings};

use crate::harness::*;

pub const EXPORT: &str = include_str!("../fixtures/calls-v1.json");
const FRAMES: &[u8] = include_bytes!("../fixtures/frames-v1.bin");

pub fn lone_server() -> Server {
    let settings = Settings::new(
        "lone",
        key(),
        "127.0.0.1:5080".parse().unwrap(),
        Identity::Alone { trusted: Vec::new() },
    );
    Server::new(settings, directory(DIRECTORY), [9; 16])
}

/// A registration, an answered call and a ringing one, all on one server.
fn fixture_cluster() -> (Net, End, Sip) {
    let mut net = Net::quiet();
    register(&mut net, "bob", "<sip:bob@192.0.2.20>");
    let (caller, _) = call_up(&mut net, "answered");
    let invite =
        net.exchange(&End::trunk("ringing", "bob").request("INVITE").with_sdp(OFFER), "INVITE");
    net.exchange(&invite.reply(180), "180");
    net.swap(Protocol::Live, false);
    net.crash(net.owner_of("answered"));
    (net, caller, invite)
}

fn reaction(server: &mut Server, sip: &Sip) -> Vec<String> {
    let mut bytes = sip.text.clone().into_bytes();
    Seal { sender: Sender::Gateway(sip.gateway), flow: None, attempt: 0 }
        .append(&key(), &mut bytes);
    server.handle_datagram(START, gateway(GatewayKind::Seg), &bytes);
    let first_line = |output| match output {
        Output::Datagram { bytes, .. } => {
            String::from_utf8_lossy(&bytes).lines().next().map(str::to_owned)
        }
        _ => None,
    };
    server.drain(START).filter_map(first_line).collect()
}

#[test]
fn calls_exported_as_version_1_go_on_after_import() {
    let (_, mut caller, invite) = fixture_cluster();
    let server = &mut lone_server();
    assert_eq!(server.import(START, Import::parse(EXPORT, &key()).unwrap()), 3);
    assert_eq!(
        server.import(START, Import::parse(EXPORT, &key()).unwrap()),
        0,
        "what it has, it keeps"
    );
    assert_eq!((server.stats().calls, server.stats().registrations), (2, 1));

    assert_eq!(
        reaction(server, &caller.request("BYE")),
        ["SIP/2.0 200 OK", "BYE sip:callee@192.0.2.9 SIP/2.0"]
    );
    assert_eq!(reaction(server, &invite.reply(200)), ["SIP/2.0 200 Because"]);
    assert_eq!(
        reaction(server, &End::trunk("new", "bob").request("INVITE")),
        ["INVITE sip:bob@192.0.2.20 SIP/2.0"]
    );
}

#[test]
fn an_export_is_the_same_as_the_fixture_and_holds_no_password() {
    let (net, ..) = fixture_cluster();
    let json = net.servers[&net.owner_of("answered")].survey(net.now).to_json().unwrap();
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"));
    std::fs::write(folder.join("calls.json"), &json).unwrap();
    std::fs::write(folder.join("frames.bin"), postcard::to_stdvec(&net.frames).unwrap()).unwrap();
    assert!(json == EXPORT, "the format has changed; the new export and frames are in {folder:?}");
    assert!(!json.contains("trunk-secret"));
}

#[test]
fn frames_of_wire_version_1_read_as_they_were_meant() {
    // Within a frame, the order of different slots means nothing.
    let by_slot = |frame: &Frame| {
        let mut frame = serde_json::to_value(frame).unwrap();
        frame["envelopes"].as_array_mut().unwrap().sort_by_key(|it| it["slot"].as_u64().unwrap());
        frame
    };
    let (read, made) =
        (postcard::from_bytes::<Vec<Frame>>(FRAMES).unwrap(), fixture_cluster().0.frames);
    assert_eq!(read.len(), made.len());
    read.iter().zip(&made).for_each(|(read, made)| assert_eq!(by_slot(read), by_slot(made)));
}

#[test]
fn a_document_that_cannot_be_used_says_why() {
    let fault = |json: &str, key| Import::parse(json, &key).err().unwrap().to_string();
    assert!(
        fault(&EXPORT.replacen("\"version\":1", "\"version\":2,\"entries\":7", 1), key())
            .contains("version 2")
    );
    assert!(
        fault(EXPORT, ClusterKey::new(&Secret::new("other"))).contains("another shared secret")
    );
    assert!(fault("[1]", key()).contains("not a document of exported calls"));
}
