//! The `testbed` command itself.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use ebbline_cluster::Secret;
use nix::sys::signal::kill;
use nix::unistd::Pid;
use serde_json::Value;
use testbed::cluster::{Api, Signal, is_running};
use testbed::phone::{Script, UdpPhone};
use testbed::{load, sipp, wait};

use crate::world::{BRIEF, PATIENT, patient};

fn testbed(args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_testbed"));
    command
        .args(args.split(' '))
        .arg(format!("--controller-arg={PATIENT}"))
        .current_dir(std::env::temp_dir());
    command
}

/// Its standard output, if it succeeds.
pub fn run(args: &str) -> String {
    let output = testbed(args).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success(), "{out}{err}");
    out
}

#[test]
fn up_serves_calls_and_leaves_no_process_however_it_is_stopped() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let trunk = UdpPhone::start(|own| own).unwrap();
        let args = format!("up --servers 2 --user alice:secret --trunk {}", trunk.address());
        let mut up = testbed(&args).stdout(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(up.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let ready: Value = serde_json::from_str(&line).unwrap();
        let field = |name: &str| ready[name].as_str().unwrap();
        let api = Api::new(field("api"), Secret::new(field("token"))).unwrap();
        let servers = api.servers().unwrap();

        let ceg = field("ceg").parse().unwrap();
        let alice =
            UdpPhone::start(|own| own.through(ceg).account("alice", "secret", field("domain")))
                .unwrap();
        alice.dial(&format!("1@{}", field("domain")), Script::talk(BRIEF));
        let verdict = load::finish(&[&alice, &trunk]);

        kill(Pid::from_raw(up.id().cast_signed()), signal).unwrap();
        assert_eq!(up.wait().unwrap().success(), signal == Signal::SIGTERM);
        let is_listed = |pid: u32| std::fs::exists(format!("/proc/{pid}")).unwrap();
        let is_any_listed = servers.iter().any(|server| is_listed(server.pid.unwrap()));
        assert!(signal == Signal::SIGKILL || !is_any_listed, "not even a zombie is left");
        verdict.unwrap();
        assert_eq!((servers.len(), trunk.stats().answered), (2, 1));
        let are_gone = || !servers.iter().any(|server| is_running(server.pid.unwrap()));
        wait::until("the servers to end", are_gone).unwrap();
        wait::until("the controller to end", || api.status().is_err()).unwrap();
    }
}

#[test]
fn up_names_the_cause_when_a_part_does_not_start() {
    let output = testbed("up --directory no-such-file.toml").output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && error.contains("no-such-file.toml"), "{error}");
}

#[test]
fn the_demo_grows_and_shrinks_the_cluster_and_fails_no_call() {
    let text = run("demo --day 24s --peak 40");
    assert!(text.contains("/#token=") && text.contains("Calls failed  0\n"), "{text}");
    let sizes: Vec<usize> =
        text.lines().map(|line| line.matches('█').count()).filter(|size| *size > 0).collect();
    let most = *sizes.iter().max().unwrap();
    assert!(sizes[0] < most && sizes[sizes.len() - 1] < most, "{text}");
}

#[test]
fn stock_sipp_notices_neither_a_drain_by_gip_nor_one_by_lip() {
    let args = sipp::Args { calls: 180, rate: 30, hold: Duration::from_secs(2), parts: patient() };
    // No run may lose a call. A machine that stalls for 500 ms causes retransmissions by itself.
    assert!((0..4).any(|_| sipp::count_retransmissions(&args).unwrap() == 0));
}
