//! RFC 4475 and RFC 5118. These name real hosts, so they are for the core and never for a process.

#[path = "../../../sip/tests/it/torture_files.rs"]
mod files;

use files::messages;

use crate::prelude::*;

/// The proxy's own response. Any file not named here or in `DROPPED` is forwarded.
const REFUSED: [(u16, &[&str]); 6] = [
    (
        400,
        &[
            "badinv01",
            "clerr",
            "ncl",
            "scalar02",
            "quotbal",
            "ltgtruri",
            "lwsruri",
            "lwsstart",
            "trws",
            "escruri",
            "regbadct",
            "badaspec",
            "baddn",
            "mismatch01",
            "insuf",
            "multi01",
            "mcl01",
            "ipv6-bad",
        ],
    ),
    (416, &["unkscm", "novelsc"]),
    (420, &["bext01"]),
    (483, &["zeromf"]),
    (501, &["mismatch02"]),
    (505, &["badvers"]),
];
/// Responses: two are malformed, and none answers a request that passed through here.
const DROPPED: [&str; 5] = ["scalarlg", "bigcode", "unreason", "noreason", "bcast"];

#[test]
#[ignore = "needs EBBLINE_SHARED"]
fn shared_messages_from_outside_are_treated_as_their_rfc_says() {
    for (name, bytes) in messages() {
        for mut rig in [Rig::sealed(Ceg), Rig::sealed(Seg), Rig::plain(Ceg, &SERVERS)] {
            rig.feed(udp(PEER), &bytes);
            let listed = REFUSED.iter().find(|(_, names)| names.contains(&&*name)).map(|it| it.0);
            let is_forbidden = rig.config.kind == Seg && bytes.starts_with(b"REGISTER ");
            if DROPPED.contains(&&*name) {
                assert!(rig.sent().is_empty(), "{name}");
            } else if let Some(expected) = listed.or(is_forbidden.then_some(403)) {
                println!("{name}");
                let refusal = rig.only(Outside);
                assert_eq!(status(&refusal.text), expected, "{name}");
                assert_eq!(refusal.flow.remote.ip(), address(PEER).ip());
                assert_eq!(
                    headers(&refusal.text, "Unsupported").len(),
                    if expected == 420 { 2 } else { 0 }
                );
            } else {
                let [sent] = &rig.out.transmits[..] else { panic!("{name} was dropped") };
                assert_eq!(sent.side, Inside, "{name}: {}", String::from_utf8_lossy(&sent.bytes));
                assert_survives(&name, &bytes, &sent.bytes);
            }
        }
    }
}

fn assert_survives(name: &str, original: &[u8], forwarded: &[u8]) {
    use ebbline_sip::{Message, Name};

    let [before, after] = [original, forwarded].map(|bytes| Message::parse(bytes).unwrap());
    after.check().unwrap_or_else(|fault| panic!("{name}: {fault}"));
    assert_eq!((before.start_line, before.body), (after.start_line, after.body), "{name}");
    assert!(before.list(Name::Via).skip(1).eq(after.list(Name::Via).skip(2)), "{name}");
    for kept in [Name::From, Name::To, Name::CallId, Name::CSeq, Name::Other] {
        assert!(before.values(kept).eq(after.values(kept)), "{name}: {kept:?}");
    }
}

#[test]
#[ignore = "needs EBBLINE_SHARED"]
fn shared_messages_from_a_server_leave_only_if_they_are_sound() {
    let mut forwarded = 0;
    for (name, bytes) in messages() {
        let mut rig = Rig::sealed(Seg);
        let outcome = rig.feed(udp(SERVERS[0]), rig.datagram(&bytes, Some(udp(PEER)), 0));
        // Proxy-Require is checked where a request enters the cluster.
        let is_refused = name != "bext01" && REFUSED.iter().any(|it| it.1.contains(&&*name));
        assert_eq!(
            outcome == Outcome::Forwarded,
            !is_refused && !DROPPED.contains(&&*name),
            "{name}"
        );
        for sent in rig.out.transmits.iter().filter(|sent| sent.side == Outside) {
            ebbline_sip::Message::parse(&sent.bytes).unwrap().check().unwrap();
            forwarded += 1;
        }
    }
    assert_eq!(forwarded, 33);
}
