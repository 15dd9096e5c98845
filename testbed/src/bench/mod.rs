//! `testbed bench`: Ebbline against its peers, and how its cost grows. See `docs/performance.md`.

mod bulk;
mod connections;
mod cost;
mod drain;
mod element;
mod growth;
mod rate;
mod soak;
mod table;
mod usage;

use std::net::SocketAddr;

use anyhow::Result;
use clap::Parser;
use clap::builder::RangedI64ValueParser;

use crate::cluster::PartArgs;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Without one: cpu, memory, rate and drain, which take about 15 minutes
    #[command(subcommand)]
    measure: Option<Measure>,
    #[command(flatten)]
    parts: PartArgs,
}

#[derive(Debug, clap::Subcommand)]
enum Measure {
    /// CPU per call under SIPp, against Kamailio
    Cpu(cost::CpuArgs),
    /// Memory per held call under SIPp, against Kamailio
    Memory(cost::MemoryArgs),
    /// The highest call rate on one core against Kamailio, and what is completed at twice that
    Rate(rate::Args),
    /// A live drain of 100,000 calls while new ones arrive
    Drain(drain::Args),
    /// CPU and memory with up to a million held calls
    Calls(growth::CallsArgs),
    /// CPU and memory with up to 10,000 TLS connections
    Connections(connections::Args),
    /// CPU and memory with up to 50 servers
    Servers(growth::ServersArgs),
    /// Memory and descriptors over 20 minutes of drains
    Soak(soak::Args),
    #[command(hide = true)]
    Relay { listen: SocketAddr, callee: SocketAddr },
}

pub fn run(Args { measure, parts }: &Args) -> Result<()> {
    if cfg!(debug_assertions) && !matches!(measure, Some(Measure::Relay { .. })) {
        eprintln!("This is no release build, so the figures mean nothing.");
    }
    match measure {
        Some(Measure::Cpu(args)) => cost::cpu(args, parts),
        Some(Measure::Memory(args)) => cost::memory(args, parts),
        Some(Measure::Rate(args)) => rate::run(args, parts),
        Some(Measure::Drain(args)) => drain::run(args, parts),
        Some(Measure::Calls(args)) => growth::calls(args, parts),
        Some(Measure::Connections(args)) => connections::run(args, parts),
        Some(Measure::Servers(args)) => growth::servers(args, parts),
        Some(Measure::Soak(args)) => soak::run(args, parts),
        Some(Measure::Relay { listen, callee }) => element::relay(*listen, *callee),
        None => {
            cost::cpu(&defaults(), parts)?;
            cost::memory(&defaults(), parts)?;
            rate::run(&defaults(), parts)?;
            drain::run(&defaults(), parts)
        }
    }
}

fn defaults<T: Parser>() -> T {
    T::parse_from(["testbed"])
}

fn count() -> RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(1..=10_000_000)
}
