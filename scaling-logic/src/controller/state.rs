//! What a controller stores: `EBBS`, a big-endian 16-bit version, then postcard.

use std::collections::BTreeMap;
use std::time::Duration;

use ebbline_cluster::{Assignment, ClusterId, Handover, ServerInfo};
use serde::{Deserialize, Serialize};

use crate::view::Cause;

const MAGIC: &[u8; 4] = b"EBBS";
const VERSION: u16 = 1;

/// All that a controller needs to carry on where another stopped.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub(super) cluster: ClusterId,
    pub(super) size: Size,
    pub(super) servers: Vec<Record>,
    /// The driver's servers by name, enrolled or not, with their process ids.
    pub(super) instances: BTreeMap<String, Option<u32>>,
    pub(super) slots: Vec<Assignment>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Size {
    pub wanted: u32,
    pub manual: bool,
    /// `Config::servers` when this was stored.
    pub configured: u32,
    /// The number in the name of the server started last.
    pub last_name: u32,
    pub startup: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub info: ServerInfo,
    pub host: String,
    pub weight: u32,
    /// Its place in the order of enrolment.
    pub rank: u64,
    pub phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Phase {
    Serving,
    Draining(Cause, Handover),
    /// It has been told to exit.
    Stopping,
}

#[derive(Debug, thiserror::Error)]
pub enum StateError {
    #[error("it is not a controller's state")]
    Foreign,
    #[error("it has version {0}, and this release reads version {VERSION}")]
    Version(u16),
    #[error("it is damaged: {0}")]
    Damaged(#[from] postcard::Error),
}

impl State {
    pub fn encode(&self) -> Result<Vec<u8>, StateError> {
        let mut bytes = [&MAGIC[..], &VERSION.to_be_bytes()].concat();
        ebbline_cluster::pack(self, &mut bytes)?;
        Ok(bytes)
    }

    pub fn decode(bytes: &[u8]) -> Result<State, StateError> {
        let rest = bytes.strip_prefix(MAGIC).and_then(<[u8]>::split_first_chunk);
        let (&version, body) = rest.ok_or(StateError::Foreign)?;
        match u16::from_be_bytes(version) {
            VERSION => Ok(postcard::from_bytes(body)?),
            other => Err(StateError::Version(other)),
        }
    }

    /// The driver's servers by name, with their process ids.
    pub fn instances(&self) -> &BTreeMap<String, Option<u32>> {
        &self.instances
    }
}
