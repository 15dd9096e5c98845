//! Counts of what runs went through, so that a pass cannot come from nothing having happened.

use std::collections::BTreeMap;
use std::fmt;

use clap::ValueEnum;

/// Moves and failovers count calls, unless the name says slots. Excuses count calls and
/// registrations that broke a rule, or after a reset what a superseded server sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Count {
    Runs,
    Calls,
    CallsHungUp,
    CallsCancelled,
    CallsRejected,
    MovesByLive,
    MovesByGip,
    MovesByLip,
    MovesWhileDialling,
    MovesWhileRinging,
    MovesWhileTalking,
    MovesWhileHangingUp,
    FailoversWhileDialling,
    FailoversWhileRinging,
    FailoversWhileTalking,
    FailoversWhileHangingUp,
    SlotFailovers,
    SlotFailoversDuringCopy,
    SlotFailoversDuringHandover,
    Sigterms,
    Rolls,
    ServersStopped,
    DrainsFailed,
    SingleFaults,
    OverlappingFaults,
    ServerCrashes,
    BusyMachines,
    Stalls,
    Expulsions,
    DatagramsFenced,
    GatewayRestarts,
    ControllerCrashesDuringMoves,
    ControllerCrashesBetweenStoringAndSending,
    StatesLost,
    RecordsLostInFailovers,
    ExcusedNoStandby,
    ExcusedOverlap,
    ExcusedLoss,
    ExcusedSplit,
    ExcusedReset,
    RunsWithAnExcuse,
}

impl Count {
    pub const EXCUSES: [Count; 5] = [
        Count::ExcusedSplit,
        Count::ExcusedNoStandby,
        Count::ExcusedOverlap,
        Count::ExcusedLoss,
        Count::ExcusedReset,
    ];

    /// Whether it counts something that runs are better without.
    pub fn is_harm(self) -> bool {
        self >= Count::RecordsLostInFailovers
    }

    pub fn all() -> impl Iterator<Item = Count> {
        Count::value_variants().iter().copied()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage(BTreeMap<Count, u64>);

impl Coverage {
    pub fn get(&self, what: Count) -> u64 {
        self.0.get(&what).copied().unwrap_or(0)
    }

    pub(super) fn add(&mut self, what: Count, times: u64) {
        *self.0.entry(what).or_default() += times;
    }

    pub fn merge(&mut self, other: &Coverage) {
        other.0.iter().for_each(|(&what, &times)| self.add(what, times));
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Count::all().try_for_each(|what| {
            let name = what.to_possible_value().map(|it| it.get_name().replace('-', " "));
            writeln!(f, "{:>9}  {}", self.get(what), name.unwrap_or_default())
        })
    }
}
