//! CPU time and memory per call under SIPp, with the elements taking turns.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Result, ensure};

use super::element::Element;
use super::table;
use crate::cluster::PartArgs;
use crate::sipp::Sipp;
use crate::statistics::percentile;
use crate::{args, wait};

#[derive(Debug, clap::Parser)]
pub struct CpuArgs {
    /// New calls per second
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = super::count())]
    pub rate: u32,
    /// Calls in each run
    #[arg(long, value_name = "N", default_value_t = 15_000, value_parser = super::count())]
    pub calls: u32,
    /// Runs of each element
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = super::count())]
    pub rounds: u32,
    /// Measure these, and their peers
    #[arg(
        long,
        value_name = "ELEMENT",
        value_delimiter = ',',
        default_value = "relay,seg,ceg,server,replicated"
    )]
    pub only: Vec<Element>,
}

#[derive(Debug, clap::Parser)]
pub struct MemoryArgs {
    /// New calls per second
    #[arg(long, value_name = "N", default_value_t = 500, value_parser = super::count())]
    pub rate: u32,
    /// Calls that are all up at once
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = super::count())]
    pub calls: u32,
}

struct Cost {
    micros: f64,
    peak_bytes: f64,
    retransmissions: u64,
}

pub fn cpu(args: &CpuArgs, parts: &PartArgs) -> Result<()> {
    let elements: BTreeSet<Element> = args.only.iter().flat_map(|&one| [one, one.peer()]).collect();
    let mut runs: BTreeMap<Element, Vec<Cost>> = BTreeMap::new();
    for round in 1..=args.rounds {
        for &element in &elements {
            let cost = measure(element, parts, args.rate, args.calls, Duration::ZERO)?;
            eprintln!("round {round} of {}: {element}, {:.1} µs", args.rounds, cost.micros);
            runs.entry(element).or_default().push(cost);
        }
    }
    let micros = |element: Element| {
        let all: Vec<f64> = runs[&element].iter().map(|cost| cost.micros).collect();
        percentile(&all, 50).unwrap_or_default()
    };
    table::print(
        &format!("CPU per call at {} calls/s, median of {}", args.rate, args.rounds),
        ["Element", "µs", "Against Kamailio", "Retransmissions"],
        runs.iter().map(|(&element, costs)| {
            let repeats: u64 = costs.iter().map(|cost| cost.retransmissions).sum();
            let ratio = micros(element) / micros(element.peer());
            [
                element.to_string(),
                format!("{:.1}", micros(element)),
                format!("{ratio:.2}"),
                repeats.to_string(),
            ]
        }),
    );
    Ok(())
}

pub fn memory(args: &MemoryArgs, parts: &PartArgs) -> Result<()> {
    let hold = Duration::from_secs_f64(1.125 * f64::from(args.calls) / f64::from(args.rate));
    let elements = [Element::KamailioDialogs, Element::Server, Element::Replicated];
    eprintln!("holding {} calls on each element: about {:.0?}", args.calls, 2 * hold);
    // Side by side, since one's memory does not depend on the others.
    let bytes = std::thread::scope(|scope| {
        let runs = elements
            .map(|one| scope.spawn(move || measure(one, parts, args.rate, args.calls, hold)));
        let ended =
            runs.map(|run| run.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        ended.into_iter().map(|cost| Ok(cost?.peak_bytes)).collect::<Result<Vec<f64>>>()
    })?;
    table::print(
        &format!("Peak memory per call, with {} held", args.calls),
        ["Element", "Bytes", "Against Kamailio"],
        elements.iter().zip(&bytes).map(|(element, own)| {
            [element.to_string(), format!("{own:.0}"), format!("{:.2}", own / bytes[0])]
        }),
    );
    Ok(())
}

fn measure(
    element: Element,
    parts: &PartArgs,
    rate: u32,
    calls: u32,
    hold: Duration,
) -> Result<Cost> {
    let mut running = element.start(parts)?;
    let (processes, usage) = (&mut running.cluster.processes, &running.usage);
    let near = processes.port()?;
    Sipp::start(processes, "uas", running.callee, &args!["-sn", "uas"])?;
    let (cpu, idle) = (usage.cpu()?, usage.memory()?);
    let mut script = args!["-sn", "uac", running.address, "-r", rate, "-m", calls, "-l", calls];
    let limit = hold + wait::PATIENCE + Duration::from_secs(u64::from(calls / rate));
    script.extend(args!["-d", hold.as_millis(), "-timeout", format!("{}s", limit.as_secs())]);
    let caller = Sipp::start(processes, "uac", near, &script)?;
    let mut peak = idle;
    while processes.exit_status("uac")?.is_none() {
        wait::sleep(Duration::from_millis(200))?;
        // Reading it takes locks that a process then waits for, so only when it is asked for.
        if !hold.is_zero() {
            peak = peak.max(usage.memory()?);
        }
    }
    let (cpu, counts) = (usage.cpu()? - cpu, caller.counts()?);
    ensure!(counts.successful == u64::from(calls), "calls failed through {element}: {counts:?}");
    Ok(Cost {
        micros: cpu.as_secs_f64() * 1e6 / f64::from(calls),
        peak_bytes: (peak - idle) as f64 / f64::from(calls),
        retransmissions: counts.retransmissions,
    })
}
