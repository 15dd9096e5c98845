//! The report: one page, with no scripts and no outside assets.

use std::fmt::Write;

use super::placement::Placement;
use super::results::{Moves, Results};
use crate::statistics::percentile;

const STYLE: &str = "
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 920px; margin: 2.5rem auto; padding: 0 1rem }
h1 { margin-bottom: .2rem } h2 { font-size: 1.1rem; margin: 2rem 0 .2rem } p { margin: .3rem 0; color: #4a5665 }
svg { width: 100%; font-size: 12px } text { fill: #4a5665 } .name { fill: #1c2530; font-size: 14px }
.grid { stroke: #e1e6ec } .timer { stroke: #c0392b; stroke-dasharray: 5 3 } .target { stroke: #1c2530; stroke-width: 2 }
.hold { fill: #1f6fb2; color: #1f6fb2 } .phone { fill: #d9820b; color: #d9820b } circle { opacity: .5 }
table { border-collapse: collapse; width: 100%; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .5rem; text-align: right; border-bottom: 1px solid #e1e6ec; white-space: nowrap }
th:nth-child(-n+2), td:nth-child(-n+2) { text-align: left } .wide { overflow-x: auto }
";

/// The plot's edges, and the height of one protocol's row.
const LEFT: f64 = 100.0;
const RIGHT: f64 = 830.0;
const ROW: f64 = 40.0;
/// The axis runs over these powers of ten, in milliseconds.
const DECADES: std::ops::RangeInclusive<i32> = -2..=3;

pub fn page(results: &Results) -> String {
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width\">\
         <title>Ebbline interruption windows</title><style>{STYLE}</style>\n\
         <h1>Interruption windows</h1>\n<p>{}</p>\n\
         <p><b class=\"hold\">●</b> The hold of a silent call, as the cluster reports it. \
         <b class=\"phone\">●</b> The extra delay of a request sent across a move, as the phone sees it. \
         <b>|</b> The target for the holds' p99. Each dot is one move.</p>\n",
        escape(&conditions(results))
    );
    for rows in results.moves.chunk_by(|one, next| one.placement == next.placement) {
        let placement = rows[0].placement;
        let _ =
            writeln!(page, "<h2>{placement}</h2><p>{}</p>\n{}", describe(placement), plot(rows));
    }
    for (title, rows) in results.tables() {
        let _ = writeln!(page, "<h2>{title}</h2><div class=\"wide\"><table>");
        for (index, row) in rows.iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            let cells = row.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell)));
            let _ = writeln!(page, "<tr>{}</tr>", cells.collect::<String>());
        }
        page += "</table></div>\n";
    }
    page + "</html>\n"
}

fn conditions(results: &Results) -> String {
    let Results { traffic, rtt_ms, loss_percent, cores, .. } = results;
    match results.replicas {
        Some(replicas) => format!(
            "Traffic: {traffic}. Far links: {rtt_ms} ms round trip, {loss_percent}% loss. \
             Standbys per call: {replicas}. All on one machine with {cores} cores."
        ),
        None => format!("Traffic: {traffic}."),
    }
}

fn describe(placement: Placement) -> &'static str {
    match placement {
        Placement::Local => "The controller, the gateways and both servers share a site.",
        Placement::RemoteCeg => "The CEG stands across the far link.",
        Placement::Hybrid => {
            "One server stands across the far link. The call moves to it and back."
        }
        Placement::Running => "A cluster that was running already.",
    }
}

fn x_of(ms: f64) -> f64 {
    let (low, high) = (f64::from(*DECADES.start()), f64::from(*DECADES.end()));
    LEFT + (RIGHT - LEFT) * (ms.log10().clamp(low, high) - low) / (high - low)
}

fn plot(rows: &[Moves]) -> String {
    let (top, bottom) = (20.0, 20.0 + ROW * rows.len() as f64);
    let mut svg = format!(
        r#"<svg viewBox="0 0 920 {}" role="img" aria-label="Distributions; the table has the figures">"#,
        bottom + 22.0
    );
    let line = |class: &str, ms: f64, from: f64, to: f64| {
        format!(r#"<path class="{class}" d="M{:.1} {from}V{to}"/>"#, x_of(ms))
    };
    let label = |x: f64, y: f64, anchor: &str, text: &str| {
        format!(r#"<text x="{x:.1}" y="{y}" text-anchor="{anchor}">{text}</text>"#)
    };
    for ms in DECADES.map(|power| 10f64.powi(power)) {
        svg += &line("grid", ms, top, bottom);
        svg += &label(x_of(ms), bottom + 16.0, "middle", &format!("{ms} ms"));
    }
    svg += &line("timer", 500.0, top, bottom);
    svg += &label(x_of(500.0), 13.0, "middle", "retransmission at 500 ms");
    svg += &label(920.0, 13.0, "end", "hold p99");
    let mut jitter = fastrand::Rng::with_seed(1);
    for (index, row) in rows.iter().enumerate() {
        let y = top + ROW * index as f64;
        let _ = write!(svg, r#"<text class="name" y="{}">{}</text>"#, y + 24.0, row.variant);
        let _ = write!(svg, r#"<path class="grid" d="M0 {}H920"/>"#, y + ROW);
        for (class, samples, offset) in
            [("hold", &row.hold_ms, 7.0), ("phone", &row.extra_delay_ms, 24.0)]
        {
            for ms in samples {
                let (x, y) = (x_of(*ms), y + offset + 10.0 * jitter.f64());
                let _ = write!(svg, r#"<circle class="{class}" cx="{x:.1}" cy="{y:.1}" r="2.5"/>"#);
            }
        }
        svg.extend(row.target_ms.map(|target| line("target", target, y + 3.0, y + 21.0)));
        let p99 = percentile(&row.hold_ms, 99);
        svg.extend(p99.map(|ms| label(920.0, y + 24.0, "end", &format!("{ms:.2} ms"))));
    }
    svg + "</svg>"
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
