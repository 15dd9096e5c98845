//! RFC 4475 and RFC 5118, as a lone server's core treats them.

#[path = "../../../crates/sip/tests/it/torture_files.rs"]
mod files;

use ebbline_cluster::ClusterKey;
use sip_server::{Directory, Identity, Output, Server, Settings};

use crate::harness::START;

/// What the core sends first: a status, the method of a request that it carries on, or nothing.
///
/// `invut` and `sdp01` are carried on: bodies are the far end's business, and its 415 or 406 is passed back.
const EXPECTED: &[(&str, &[&str])] = &[
    (
        "INVITE",
        &[
            "esc01",
            "longreq",
            "baddate",
            "invut",
            "sdp01",
            "inv2543",
            "ipv6-in-sdp",
            "mult-ip-in-sdp",
            "ipv4-mapped-ipv6",
        ],
    ),
    ("MESSAGE", &["mpart01"]),
    (
        "200",
        &[
            "escnull",
            "lwsdisp",
            "dblreq",
            "semiuri",
            "transports",
            "badbranch",
            "regaut01",
            "zeromf",
            "cparam01",
            "cparam02",
        ],
    ),
    (
        "200",
        &[
            "regescrt",
            "ipv6-good",
            "port-ambiguous",
            "port-unambiguous",
            "via-received-param-no-delim",
        ],
    ),
    ("200", &["ipv6-bug-abnf-3-colons", "ipv6-correct-abnf-2-colons"]),
    (
        "400",
        &[
            "badinv01", "clerr", "ncl", "scalar02", "quotbal", "ltgtruri", "lwsruri", "lwsstart",
            "trws", "escruri", "regbadct",
        ],
    ),
    (
        "400",
        &["badaspec", "baddn", "mismatch01", "insuf", "unksm2", "multi01", "mcl01", "ipv6-bad"],
    ),
    ("416", &["unkscm", "novelsc"]),
    ("420", &["bext01"]),
    ("481", &["wsinv", "via-received-param-with-delim", "mult-ip-in-header"]),
    ("501", &["intmeth", "esc02", "mismatch02"]),
    ("505", &["badvers"]),
    ("", &["unreason", "noreason", "scalarlg", "bigcode", "bcast"]),
];

fn outputs(name: &str) -> Vec<String> {
    let bytes = &files::messages()[name];
    let address = "127.0.0.1:5060".parse().unwrap();
    let mut settings = Settings::new(
        "s",
        ClusterKey::unprotected(),
        address,
        Identity::Alone { trusted: Vec::new() },
    );
    settings.next_hop = Some("127.0.0.1:5090".parse().unwrap());
    let mut server = Server::new(settings, Directory::default(), [0; 16]);
    server.handle_datagram(START, "127.0.0.1:5070".parse().unwrap(), bytes);
    let text = |output| match output {
        Output::Datagram { to, bytes } if to.ip().is_loopback() => {
            String::from_utf8_lossy(&bytes).into_owned()
        }
        other => panic!("{name}: {other:?}"),
    };
    server.drain(START).map(text).collect()
}

#[test]
#[ignore = "needs EBBLINE_SHARED"]
fn each_message_is_treated_as_its_rfc_says() {
    assert_eq!(EXPECTED.iter().map(|(_, names)| names.len()).sum::<usize>(), 61);
    for (expected, name) in
        EXPECTED.iter().flat_map(|(expected, names)| names.iter().map(move |name| (expected, name)))
    {
        let outputs = outputs(name);
        let words: Vec<&str> = outputs
            .iter()
            .filter_map(|text| text.trim_start_matches("SIP/2.0 ").split(' ').next())
            .collect();
        assert_eq!(words.concat(), *expected, "{name}");
    }
}

#[test]
#[ignore = "needs EBBLINE_SHARED"]
fn the_registrar_keeps_contacts_as_they_were_meant() {
    assert_eq!(outputs("escnull")[0].matches("\r\nContact: ").count(), 2);
    assert!(outputs("cparam01")[0].contains("@gw1.example.net>;unknownparam;expires="));
    assert!(outputs("cparam02")[0].contains("@gw1.example.net;unknownparam>;expires="));
    assert!(outputs("regescrt")[0].contains("?Route=%3Csip:sip.example.com%3E>"));
}
