//! `testbed demo`: a compressed synthetic day on a cluster that follows its forecast.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use forecaster::synth::day_shape;
use serde::Deserialize;

use crate::cluster::{Cluster, PartArgs, Plan, Status, Windows};
use crate::load::{self, Load, millis};
use crate::phone::{Action, Script, Side, UdpPhone};
use crate::statistics::percentile;
use crate::{args, wait};

/// The peak fills this many servers.
const PEAK_SERVERS: f64 = 5.0;
/// The load is measured this many times a day, if the controller can measure that often.
const INTERVALS: u32 = 96;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(500);
/// The day runs from this hour to the same hour, so that it begins and ends at night.
const FIRST_HOUR: u32 = 3;
const BAR_WIDTH: f64 = 24.0;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How long the day lasts
    #[arg(long, value_name = "TIME", default_value = "48s", value_parser = day)]
    day: Duration,
    /// How many days to play, for a longer look at the dashboard
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=1000))]
    days: u32,
    /// Calls per second at the day's peak
    #[arg(long, value_name = "N", default_value_t = 300, value_parser = clap::value_parser!(u32).range(10..=20_000))]
    peak: u32,
    #[command(flatten)]
    parts: PartArgs,
}

fn day(text: &str) -> Result<Duration, String> {
    let day = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let fits = (12..=86_400).contains(&day.as_secs());
    fits.then_some(day).ok_or_else(|| "a day lasts from 12s to 24h".into())
}

#[derive(Deserialize)]
struct Migration {
    id: u64,
    moved: u64,
    window_ms: Windows,
}

/// What the day has cost so far.
#[derive(Default)]
struct Tally {
    /// One sample of the running servers for each interval.
    servers: Vec<usize>,
    migrations: BTreeMap<u64, Migration>,
}

impl Tally {
    fn moved(&self) -> u64 {
        self.migrations.values().map(|migration| migration.moved).sum()
    }
}

fn call(random: &mut fastrand::Rng) -> Script {
    let side = if random.bool() { Side::Caller } else { Side::Callee };
    Script::default()
        .ringing(millis(random, 100..800))
        .then(millis(random, 0..1000), Side::Caller, Action::Reinvite)
        .then(millis(random, 1000..3000), side, Action::Bye)
}

pub fn run(args: &Args) -> Result<()> {
    let (day, peak) = (args.day, f64::from(args.peak));
    let interval =
        Duration::from_millis((day / INTERVALS).as_millis() as u64).max(SHORTEST_INTERVAL);
    let trunk = UdpPhone::start(|own| own)?;
    let mut controller_args = args!["--model", "skf", "--min-servers", 2, "--max-servers", 8];
    controller_args.extend(args!["--spare", 0, "--calls-per-second", peak / PEAK_SERVERS]);
    controller_args.extend(args!["--interval", humantime::format_duration(interval)]);
    controller_args.extend(args!["--cool-down", humantime::format_duration(2 * interval)]);
    controller_args.extend_from_slice(&args.parts.controller_arg);
    let cluster = Cluster::start(Plan {
        servers: 2,
        trunk: Some(trunk.address().to_string()),
        users: vec!["alice:wonderland".into(), "bob:builder".into()],
        autoscale: true,
        controller_args,
        ..args.parts.plan()
    })?;
    let (alice, bob, peer) = (cluster.phone("alice")?, cluster.phone("bob")?, cluster.peer()?);
    let phones = [&alice, &peer, &bob, &trunk];

    println!("A synthetic day of calls in {}.", humantime::format_duration(day));
    println!("Dashboard: {}/#token={}", cluster.api.url, cluster.api.token.expose());
    println!("It closes with the cluster; `testbed demo --days 10` gives more time.\n");
    println!(" time  calls/s {:24}  servers     calls up   moved  failed", "");
    let rate = move |elapsed: Duration| {
        peak * day_shape(f64::from(FIRST_HOUR) / 24.0 + elapsed.div_duration_f64(day))
    };
    let started = Instant::now();
    let loads = [(&alice, "5550100"), (&peer, "bob")].map(|(phone, callee)| {
        Load::start(phone, &cluster.target(callee), day * args.days, move |at| rate(at) / 2.0, call)
    });
    let mut tally = Tally::default();
    for step in 1..=INTERVALS * args.days {
        let due = day * step / INTERVALS;
        wait::sleep(due.saturating_sub(started.elapsed()))?;
        let status = cluster.api.status()?;
        tally.servers.push(status.servers.len() + status.starting.len());
        let migrations: Vec<Migration> = cluster.api.get("/v1/migrations")?;
        tally.migrations.extend(migrations.into_iter().map(|migration| (migration.id, migration)));
        if step % (INTERVALS / 24) == 0 {
            let hour = (FIRST_HOUR + step * 24 / INTERVALS) % 24;
            print_hour(hour, rate(due), peak, &status, tally.moved(), failed(&phones));
        }
    }
    drop(loads);
    let verdict = load::finish(&phones);
    print_summary(&tally, &phones);
    verdict?;
    ensure!(tally.moved() > 0, "no call moved: the cluster did not follow the load");
    Ok(())
}

fn failed(phones: &[&UdpPhone]) -> u64 {
    phones.iter().map(|phone| phone.stats().failed).sum()
}

fn print_hour(hour: u32, rate: f64, peak: f64, status: &Status, moved: u64, failed: u64) {
    let bar = "▪".repeat((rate / peak * BAR_WIDTH).ceil() as usize);
    let (count, calls) = (status.servers.len(), status.calls);
    let servers = "█".repeat(count);
    println!(
        "{hour:02}:00  {rate:7.0} {bar:24}  {count} {servers:8} {calls:9} {moved:7} {failed:7}"
    );
}

fn print_summary(tally: &Tally, phones: &[&UdpPhone]) {
    let made: u64 = phones.iter().map(|phone| phone.stats().dialled).sum();
    let hanging: u64 = phones.iter().map(|phone| phone.stats().live()).sum();
    let moves = || tally.migrations.values().filter(|migration| migration.moved > 0);
    let medians: Vec<f64> = moves().map(|migration| migration.window_ms.p50).collect();
    let longest = moves().map(|migration| migration.window_ms.max).fold(0.0, f64::max);
    let most = tally.servers.iter().copied().max().unwrap_or(1);
    let mean = tally.servers.iter().sum::<usize>() as f64 / tally.servers.len() as f64;

    println!("\nCalls made    {made}");
    println!("Calls failed  {}", failed(phones) + hanging);
    println!("Calls moved   {}, in {} migrations", tally.moved(), medians.len());
    if let Some(median) = percentile(&medians, 50) {
        println!(
            "Windows       {median:.2} ms in the median migration, {longest:.2} ms at most; SIP retransmits at 500 ms"
        );
    }
    println!(
        "Server time   {:.0}% saved against sizing for the peak: {mean:.1} servers on average, not {most}",
        100.0 * (1.0 - mean / most as f64)
    );
}
