//! What was measured, and its forms as text, CSV and JSON.

use std::fmt;

use anyhow::Result;
use ebbline_cluster::Protocol;
use serde::{Deserialize, Serialize};

use super::Args;
use super::placement::Placement;
use crate::cluster::Windows;
use crate::statistics::percentile;

/// The version of `windows.json`.
const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub struct Results {
    pub version: u32,
    /// `phones`, or SIPp's scenario.
    pub traffic: String,
    pub rtt_ms: f64,
    pub loss_percent: f64,
    /// Unknown for a running cluster.
    pub replicas: Option<u8>,
    pub cores: usize,
    pub moves: Vec<Moves>,
    pub drains: Vec<Drain>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Variant {
    pub protocol: Protocol,
    pub discard: bool,
}

impl fmt::Display for Variant {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}{}", self.protocol, if self.discard { " discard" } else { "" })
    }
}

/// The single-call migrations of one protocol in one placement.
#[derive(Debug, Serialize, Deserialize)]
pub struct Moves {
    pub placement: Placement,
    #[serde(flatten)]
    pub variant: Variant,
    /// For the p99 of the holds.
    pub target_ms: Option<f64>,
    /// As the cluster reports it, for each move of a silent call.
    pub hold_ms: Vec<f64>,
    /// As the phone sees it, for each move that requests crossed.
    pub extra_delay_ms: Vec<f64>,
    pub retransmissions: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Drain {
    pub placement: Placement,
    pub protocol: Protocol,
    pub moved: u64,
    pub duration_ms: u64,
    pub hold_ms: Windows,
    /// Of the phone's in-dialog requests: in the second before the drain, and from then until a
    /// second after it.
    pub slowest_request_before_ms: Option<f64>,
    pub slowest_request_ms: Option<f64>,
    pub retransmissions: u64,
}

pub fn target_ms(placement: Placement, protocol: Protocol, rtt_ms: f64) -> Option<f64> {
    match (placement, protocol) {
        (Placement::Running, _) => None,
        (Placement::Local, _) => Some(2.0),
        (_, Protocol::Gip) => Some(2.0 * rtt_ms + 5.0),
        (Placement::RemoteCeg, _) => Some(2.0),
        (Placement::Hybrid, _) => Some(rtt_ms + 5.0),
    }
}

fn shown(ms: Option<f64>) -> String {
    ms.map_or("-".into(), |ms| format!("{ms:.2}"))
}

/// A table's title and its rows, the headings first.
pub type Table = (&'static str, Vec<Vec<String>>);

impl Results {
    pub fn new(args: &Args) -> Self {
        Results {
            version: VERSION,
            traffic: args.scenario.clone().unwrap_or_else(|| "phones".into()),
            rtt_ms: args.rtt.as_secs_f64() * 1000.0,
            loss_percent: args.loss,
            replicas: args.api.is_none().then_some(args.replicas),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            moves: Vec::new(),
            drains: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.moves.is_empty() && self.drains.is_empty()
    }

    pub fn tables(&self) -> Vec<Table> {
        let headings = |text: &str| text.split('|').map(String::from).collect();
        let mut moves = vec![headings(
            "placement|protocol|moves|hold p50|hold p99|hold max|target|phone p50|phone max|retransmissions",
        )];
        moves.extend(self.moves.iter().map(|row| {
            let [p50, p99, max] = [50, 99, 100].map(|at| percentile(&row.hold_ms, at));
            let target = row.target_ms.map_or("-".into(), |target| {
                format!("{target:.0} {}", if p99 < Some(target) { "met" } else { "MISSED" })
            });
            let [median, most] = [50, 100].map(|at| shown(percentile(&row.extra_delay_ms, at)));
            let (count, [p50, p99, max]) = (row.hold_ms.len(), [p50, p99, max].map(shown));
            let (place, variant, again) = (row.placement, row.variant, row.retransmissions);
            crate::args![place, variant, count, p50, p99, max, target, median, most, again]
        }));
        let mut drains = vec![headings(
            "placement|protocol|calls moved|duration|hold p50|hold p99|hold max|slowest request|before|retransmissions",
        )];
        drains.extend(self.drains.iter().map(|row| {
            let hold = [row.hold_ms.p50, row.hold_ms.p99, row.hold_ms.max];
            let [p50, p99, max] = hold.map(|ms| shown((row.moved > 0).then_some(ms)));
            let [now, before] = [row.slowest_request_ms, row.slowest_request_before_ms].map(shown);
            let Drain { placement, protocol, moved, duration_ms, retransmissions: again, .. } = row;
            crate::args![placement, protocol, moved, duration_ms, p50, p99, max, now, before, again]
        }));
        let tables =
            [("One call moves, in ms", moves), ("A server is drained under load, in ms", drains)];
        tables.into_iter().filter(|(_, rows)| rows.len() > 1).collect()
    }

    pub fn table(&self) -> String {
        let mut text = String::new();
        for (title, rows) in self.tables() {
            text += &format!("\n{title}\n");
            for row in &rows {
                let cells = row.iter().enumerate().map(|(column, cell)| {
                    let width = rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
                    if column < 2 { format!("{cell:width$}") } else { format!("{cell:>width$}") }
                });
                text += &(cells.collect::<Vec<_>>().join("  ") + "\n");
            }
        }
        text
    }

    /// One row for each value.
    pub fn csv(&self) -> Result<String> {
        let mut rows = csv::Writer::from_writer(Vec::new());
        rows.write_record(["experiment", "placement", "protocol", "discard", "measure", "value"])?;
        for row in &self.moves {
            let holds = row.hold_ms.iter().map(|ms| ("hold_ms", *ms));
            let delays = row.extra_delay_ms.iter().map(|ms| ("extra_delay_ms", *ms));
            let Variant { protocol, discard } = row.variant;
            for (measure, value) in
                holds.chain(delays).chain([("retransmissions", row.retransmissions as f64)])
            {
                rows.serialize(("move", row.placement, protocol, discard, measure, value))?;
            }
        }
        for row in &self.drains {
            for (measure, value) in [
                ("moved", Some(row.moved as f64)),
                ("duration_ms", Some(row.duration_ms as f64)),
                ("hold_p50_ms", Some(row.hold_ms.p50)),
                ("hold_p99_ms", Some(row.hold_ms.p99)),
                ("hold_max_ms", Some(row.hold_ms.max)),
                ("slowest_request_before_ms", row.slowest_request_before_ms),
                ("slowest_request_ms", row.slowest_request_ms),
                ("retransmissions", Some(row.retransmissions as f64)),
            ] {
                rows.serialize(("drain", row.placement, row.protocol, false, measure, value))?;
            }
        }
        Ok(String::from_utf8(rows.into_inner()?)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_is_read_written_and_summarised() {
        let fixture = include_str!("../../tests/fixtures/windows-v1.json");
        let results: Results = serde_json::from_str(fixture).unwrap();
        let expected: serde_json::Value = serde_json::from_str(fixture).unwrap();
        assert_eq!((results.version, serde_json::to_value(&results).unwrap()), (VERSION, expected));
        let row = &results.tables()[0].1[1];
        assert_eq!(row.join("|"), "HYBRID|lip|3|33.00|40.00|40.00|37 MISSED|1.50|1.50|0");
        assert!(results.csv().unwrap().contains("\nmove,hybrid,lip,false,hold_ms,40.0\n"));
        assert!(crate::window::html::page(&results).contains("&lt;b&gt;.xml"));
    }
}
