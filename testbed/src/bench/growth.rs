//! How cost grows with the calls that a server holds, and with the servers in a cluster.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::bulk::{Bulk, Hold};
use super::element::{Element, Running};
use super::table;
use super::usage::Usage;
use crate::cluster::{CONTROLLER, PartArgs};
use crate::wait;

const RATE: u32 = 1000;
/// A thinly loaded server wakes for each message, so sizes compare fairly only at one load for each.
const RATE_EACH: u32 = 20;

#[derive(Debug, clap::Parser)]
pub struct CallsArgs {
    /// Held calls to measure at, rising
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "10000,100000,1000000", value_parser = super::count())]
    pub calls: Vec<u32>,
    /// The pause before each measurement, in which the held calls' transactions end
    #[arg(long, value_name = "TIME", default_value = "33s", value_parser = humantime::parse_duration)]
    pub rest: Duration,
    /// How long each measurement lasts
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = humantime::parse_duration)]
    pub length: Duration,
}

#[derive(Debug, clap::Parser)]
pub struct ServersArgs {
    /// Cluster sizes to measure at
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "2,5,10,20,50", value_parser = clap::value_parser!(u32).range(2..=200))]
    pub servers: Vec<u32>,
    /// How long each measurement lasts
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = humantime::parse_duration)]
    pub length: Duration,
}

pub fn calls(args: &CallsArgs, parts: &PartArgs) -> Result<()> {
    let running = Element::Server.start(parts)?;
    let (mut bulk, idle) = (Bulk::new(running.address, running.callee)?, running.usage.memory()?);
    let mut rows = Vec::new();
    for &held in &args.calls {
        eprintln!("holding {held} calls");
        bulk.fill(held.into())?;
        bulk.dial_for(0, Hold::Not, args.rest)?;
        let bytes = running.usage.memory()?.saturating_sub(idle);
        let [micros] = micros_per_call(&mut bulk, [&running.usage], RATE, args.length)?;
        rows.push([
            held.to_string(),
            format!("{micros:.1}"),
            (bytes >> 20).to_string(),
            (bytes / u64::from(held)).to_string(),
        ]);
    }
    table::print(
        &format!("One server, with {RATE} further calls/s"),
        ["Held calls", "µs per new call", "MiB", "Bytes per held call"],
        rows,
    );
    Ok(())
}

pub fn servers(args: &ServersArgs, parts: &PartArgs) -> Result<()> {
    let mut rows = Vec::new();
    for &size in &args.servers {
        eprintln!("running {size} servers");
        let mut running = Running::cluster(size, parts)?;
        let mut part = |name: &str| running.cluster.processes.pid(name).map(|pid| Usage(vec![pid]));
        let (seg, controller, servers) = (part("seg")?, part(CONTROLLER)?, &running.usage);
        let (before, started) = ([servers.cpu()?, controller.cpu()?], Instant::now());
        wait::sleep(args.length / 2)?;
        let share = |usage: &Usage, before: Duration| -> Result<f64> {
            Ok((usage.cpu()? - before).div_duration_f64(started.elapsed()))
        };
        let (idle, controller) = (share(servers, before[0])?, share(&controller, before[1])?);
        let mut bulk = Bulk::new(running.address, running.callee)?;
        let mut above_idle = |rate: u32| -> Result<[String; 2]> {
            let [micros, at_seg] = micros_per_call(&mut bulk, [servers, &seg], rate, args.length)?;
            Ok([micros - idle * 1e6 / f64::from(rate), at_seg].map(|it| format!("{it:.0}")))
        };
        let ([shared, at_seg], [each, _]) = (above_idle(RATE)?, above_idle(RATE_EACH * size)?);
        bulk.finish()?;
        rows.push([
            size.to_string(),
            each,
            shared,
            at_seg,
            format!("{:.2}%", 100.0 * idle / f64::from(size)),
            format!("{:.2}%", 100.0 * controller),
            format!("{:.1}", servers.memory()? as f64 / f64::from(size << 20)),
        ]);
    }
    table::print(
        "A cluster with standbys: µs per call above idle, and the idle cost",
        [
            "Servers",
            &format!("At {RATE_EACH} calls/s each"),
            &format!("At {RATE} in all"),
            "Then at the SEG",
            "Idle CPU per server",
            "Controller",
            "MiB per server",
        ],
        rows,
    );
    Ok(())
}

fn micros_per_call<const N: usize>(
    bulk: &mut Bulk,
    of: [&Usage; N],
    rate: u32,
    length: Duration,
) -> Result<[f64; N]> {
    let read = || of.iter().map(|usage| usage.cpu()).collect::<Result<Vec<_>>>();
    let (before, completed) = (read()?, bulk.tally().completed);
    bulk.dial_for(rate, Hold::Not, length)?;
    bulk.settle(wait::PATIENCE)?;
    let (after, calls) = (read()?, (bulk.tally().completed - completed) as f64);
    Ok(std::array::from_fn(|at| (after[at] - before[at]).as_secs_f64() * 1e6 / calls))
}
