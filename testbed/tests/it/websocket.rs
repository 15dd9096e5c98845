//! WS or WSS over IPv6 on one leg and UDP over IPv4 on the other, with a move in the middle.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustls::{ClientConnection, StreamOwned};
use testbed::cluster::{Cluster, DOMAIN, Plan, certificates, trusting};
use testbed::{args, wait};
use tungstenite::{ClientRequestBuilder, WebSocket};

use crate::raw::{Raw, values};
use crate::world::{move_call, plan};

fn expect(socket: &mut WebSocket<impl Read + Write>, start: &str, cseq: &str) -> String {
    loop {
        let text = socket.read().unwrap().into_text().unwrap().to_string();
        if text.starts_with(start) && values(&text, "CSeq") == [cseq] {
            return text;
        }
    }
}

/// A cluster whose SEG listens with this scheme, its trunk, and a connection to that listener.
fn set_up(scheme: &str) -> (Cluster, Raw, TcpStream) {
    let trunk = Raw::on("127.0.0.1");
    let mut cluster =
        Cluster::prepare(Plan { trunk: Some(trunk.address.to_string()), ..plan(2) }).unwrap();
    let address = format!("[::1]:{}", cluster.processes.port().unwrap().port());
    let [_, cert, key] = certificates(&cluster.processes, "web").unwrap();
    cluster.plan.seg_args = args!["--listen", format!("{scheme}://{address}")];
    cluster.plan.seg_args.extend(args!["--tls-cert", cert.display(), "--tls-key", key.display()]);
    cluster.launch().unwrap();
    let stream = TcpStream::connect(&address).unwrap();
    stream.set_read_timeout(Some(wait::PATIENCE)).unwrap();
    (cluster, trunk, stream)
}

#[test]
fn a_call_on_a_websocket_keeps_its_connection_across_a_move() {
    let (cluster, trunk, stream) = set_up("ws");
    call_across_moves(&cluster, trunk, stream, "WS");
}

#[test]
fn a_call_on_a_secure_websocket_keeps_its_connection_across_a_move() {
    let (cluster, trunk, stream) = set_up("wss");
    let config = trusting(&cluster.processes.path("web-ca.pem")).unwrap();
    let client = ClientConnection::new(config, DOMAIN.try_into().unwrap()).unwrap();
    call_across_moves(&cluster, trunk, StreamOwned::new(client, stream), "WSS");
}

fn call_across_moves(cluster: &Cluster, mut trunk: Raw, stream: impl Read + Write, via: &str) {
    let handshake = ClientRequestBuilder::new("ws://seg.test/".parse().unwrap());
    let socket = &mut tungstenite::client(handshake.with_sub_protocol("sip"), stream).unwrap().0;
    // A browser knows no address of its own (RFC 7118 §5.2).
    let request = |method: &str, to: &str| {
        format!(
            "{method} sip:1@ebbline.test SIP/2.0\r\nVia: SIP/2.0/{via} a.invalid;branch=z9hG4bK{method}\r\n\
             From: <sip:a@a.test>;tag=web\r\nTo: {to}\r\nCall-ID: web\r\nCSeq: 1 {method}\r\n\
             Contact: <sip:a@a.invalid;transport=ws>\r\nContent-Length: 0\r\n\r\n"
        )
    };

    socket.send(request("INVITE", "<sip:1@ebbline.test>").into()).unwrap();
    let invite = trunk.expect("INVITE");
    move_call(&cluster.api, "web");
    trunk.reply(cluster.seg, &invite, "200 OK", "");
    let answer = expect(socket, "SIP/2.0 200", "1 INVITE");
    socket.send(request("ACK", values(&answer, "To")[0]).into()).unwrap();
    trunk.expect("ACK");

    move_call(&cluster.api, "web");
    let (call_id, to) =
        (values(&invite, "Call-ID")[0], format!("To: {}", values(&invite, "From")[0]));
    let bye = trunk.request("BYE sip:a@ebbline.test", "1@ebbline.test", call_id, 1, &to);
    trunk.send(cluster.seg, &bye.replacen(";tag=raw", ";tag=far", 1));
    expect(socket, "BYE sip:a@a.invalid;transport=ws ", "1 BYE");
}
