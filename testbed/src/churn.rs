//! `testbed churn`: drains and kills under load.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ebbline_cluster::{Protocol, SLOTS};

use crate::cluster::{Cluster, PartArgs, Plan, Server, Signal};
use crate::load::{self, Load, millis};
use crate::phone::{Action, Cancel, Script, Side, UdpPhone};
use crate::statistics::percentile;
use crate::wait;

/// No run dials for longer.
const LONGEST_RUN: Duration = Duration::from_secs(2 * 3600);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Live drains, each of a random server, which is then replaced
    #[arg(long, value_name = "N", default_value_t = 100)]
    pub drains: u32,
    /// Servers killed with SIGKILL, each at a random moment
    #[arg(long, value_name = "N", default_value_t = 20)]
    pub kills: u32,
    /// Times that two servers are killed one second apart
    #[arg(long, value_name = "N", default_value_t = 3)]
    pub double_kills: u32,
    /// New calls per second. Each rings for about 3 s and talks for about 3 s
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=20_000))]
    pub rate: u32,
    /// The cluster's size
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u32).range(3..=64))]
    pub servers: u32,
    #[command(flatten)]
    pub parts: PartArgs,
}

/// Rings as long as it talks. Either end may send a re-INVITE, an INFO and the BYE.
pub fn half_ringing(random: &mut fastrand::Rng) -> Script {
    let [first, second, last] =
        [(); 3].map(|()| if random.bool() { Side::Caller } else { Side::Callee });
    let script = Script::default()
        .ringing(millis(random, 2000..4000))
        .then(millis(random, 0..2000), first, Action::Reinvite)
        .then(millis(random, 0..2000), second, Action::Info)
        .then(millis(random, 2000..4000), last, Action::Bye);
    match random.u8(..20) {
        0 => Script { cancel: Cancel::After(millis(random, 0..4000)), ..script },
        1 => Script { reply: 486, ..script },
        2 => Script { late_offer: true, ..script },
        _ => script,
    }
}

/// A cluster under calls that are half ringing, from a phone to the trunk and from outside to a phone.
pub struct Traffic {
    loads: [Load; 2],
    phones: [UdpPhone; 4],
    pub cluster: Cluster,
}

impl Traffic {
    /// Returns once the first calls have ended.
    pub fn start(servers: u32, rate: u32, parts: &PartArgs) -> Result<Traffic> {
        let trunk = UdpPhone::start(|own| own)?;
        let cluster = Cluster::start(Plan {
            servers,
            trunk: Some(trunk.address().to_string()),
            users: vec!["alice:wonderland".into(), "bob:builder".into()],
            ..parts.plan()
        })?;
        let (alice, bob, peer) = (cluster.phone("alice")?, cluster.phone("bob")?, cluster.peer()?);
        let rate = f64::from(rate) / 2.0;
        let loads = [(&alice, "5550100"), (&peer, "bob")].map(|(phone, callee)| {
            Load::start(phone, &cluster.target(callee), LONGEST_RUN, move |_| rate, half_ringing)
        });
        wait::until("calls to reach their end", || peer.stats().ended > peer.stats().dialled / 8)?;
        Ok(Traffic { loads, phones: [alice, peer, bob, trunk], cluster })
    }

    pub fn phones(&self) -> [&UdpPhone; 4] {
        self.phones.each_ref()
    }

    /// Lets the calls end and prints their counts. Fails on any fault, or if a server keeps a call.
    pub fn finish(self) -> Result<()> {
        ensure!(!self.loads.iter().any(Load::is_over), "the load ended before the run did");
        drop(self.loads);
        let verdict = load::finish(&self.phones.each_ref());
        let stats = self.phones.each_ref().map(UdpPhone::stats);
        let sum = |count: fn(&crate::phone::Stats) -> u64| stats.iter().map(count).sum::<u64>();
        println!("calls made       {}", sum(|stats| stats.dialled));
        println!("faults           {}", sum(|stats| stats.failed + stats.live()));
        println!("retransmissions  {}", sum(|stats| stats.retransmissions));
        verdict?;
        wait::for_some("the servers to hold no call", || {
            Ok((self.cluster.api.status()?.calls == 0).then_some(()))
        })
    }
}

pub fn run(args: &Args) -> Result<()> {
    let mut traffic = Traffic::start(args.servers, args.rate, &args.parts)?;
    let (phones, cluster) = (traffic.phones.each_ref(), &mut traffic.cluster);
    let (mut moved, mut drains, mut takeovers) = (0, Vec::new(), Vec::new());
    for _ in 0..args.drains {
        let drain = cluster.api.drain(&pick(cluster, &[])?.id, Protocol::Live)?;
        moved += drain.moved;
        drains.push(Duration::from_millis(drain.duration_ms));
        cluster.api.scale(args.servers)?;
        load::check(&phones)?;
    }
    for round in 0..args.kills + args.double_kills {
        wait::sleep(Duration::from_millis(fastrand::u64(..500)))?;
        let started = Instant::now();
        let mut dead = vec![kill(cluster, &[], &mut takeovers)?];
        if round >= args.kills {
            wait::sleep(Duration::from_secs(1).saturating_sub(started.elapsed()))?;
            dead.push(kill(cluster, &[&dead[0]], &mut takeovers)?);
        }
        let dead: Vec<&str> = dead.iter().map(String::as_str).collect();
        cluster.api.settle(args.servers as usize, &dead)?;
        load::check(&phones)?;
    }
    println!("drains           {}, which moved {moved} calls{}", drains.len(), spread(&drains));
    println!(
        "kills            {}, until every slot had an owner{}",
        takeovers.len(),
        spread(&takeovers)
    );
    traffic.finish()
}

fn pick(cluster: &Cluster, spared: &[&str]) -> Result<Server> {
    wait::for_some("a server with slots", || {
        let mut servers = cluster.api.servers()?;
        servers.retain(|server| server.slots > 0 && !spared.contains(&&*server.id));
        Ok(fastrand::choice(servers))
    })
}

/// Kills a random server, and times how long it takes until the others own all its slots.
fn kill(cluster: &mut Cluster, spared: &[&str], takeovers: &mut Vec<Duration>) -> Result<String> {
    let victim = pick(cluster, spared)?;
    cluster.signal_server(&victim, Signal::SIGKILL)?;
    let killed = Instant::now();
    wait::for_some("the takeover", || {
        let others = cluster.api.servers()?.into_iter().filter(|server| server.id != victim.id);
        Ok((others.map(|server| server.slots as usize).sum::<usize>() == SLOTS).then_some(()))
    })?;
    takeovers.push(killed.elapsed());
    Ok(victim.id)
}

fn spread(times: &[Duration]) -> String {
    let millis: Vec<f64> = times.iter().map(|time| time.as_millis() as f64).collect();
    let both = percentile(&millis, 50).zip(percentile(&millis, 100));
    both.map(|(median, most)| format!(": median {median} ms, longest {most} ms"))
        .unwrap_or_default()
}
