//! Calls and registrations as an operator sees them: searched, exported and imported as JSON.

use std::sync::Arc;

use ebbline_cluster::control::{CallSummary, Home};
use ebbline_cluster::{ClusterKey, Key, Time};
use serde::{Deserialize, Serialize};

use super::Server;
use super::delivery::Place;
use super::store::Stored;
use super::wire::Stay;
use crate::entry::Entry;
use crate::value::{Age, parse_hex};

const FORMAT: &str = "ebbline-calls";
const VERSION: u32 = 1;

#[derive(Deserialize)]
struct Heading {
    format: String,
    version: u32,
}

#[derive(Serialize, Deserialize)]
struct Document {
    format: String,
    version: u32,
    /// Keys depend on the secret, so the document opens only under the same one.
    key_check: String,
    server: String,
    entries: Vec<Exported>,
}

#[derive(Serialize, Deserialize)]
struct Exported {
    key: String,
    /// Its timers are set against this: what is left of each at the export is left at the import.
    age_ms: Age,
    former: Vec<Stay>,
    entry: Entry,
}

fn key_check(key: &ClusterKey) -> String {
    key.of_user(b"\0export").to_string()
}

/// All that a server served at one instant. It is cheap to take, and may be read on another thread.
pub struct Survey {
    now: Time,
    server: String,
    key_check: String,
    entries: Vec<(Key, Stored)>,
}

impl Survey {
    fn unpacked(&self) -> impl Iterator<Item = (Key, &Stored, Entry)> {
        self.entries
            .iter()
            .filter_map(|(key, stored)| Some((*key, stored, stored.packed.unpack()?)))
    }

    /// Live calls with `text`, in any letter case, in a Call-ID, a party or the record's id.
    pub fn find(&self, text: &str, limit: usize) -> Vec<CallSummary> {
        let text = text.trim().to_lowercase();
        let matches = |call: &CallSummary| {
            [&call.id, &call.call_id, &call.callee_call_id, &call.from, &call.to]
                .iter()
                .any(|field| field.to_lowercase().contains(&text))
        };
        let calls = self.unpacked().flat_map(|(_, stored, entry)| {
            entry.calls.into_iter().filter_map(move |call| Some((stored, call.summary()?)))
        });
        calls
            .filter(|(_, call)| matches(call))
            .take(limit)
            .map(|(stored, call)| CallSummary { homes: self.homes(stored, &call), ..call })
            .collect()
    }

    fn homes(&self, stored: &Stored, call: &CallSummary) -> Vec<Home> {
        let servers = stored.former.iter().map(|stay| &*stay.server).chain([&*self.server]);
        let arrivals =
            stored.former.iter().map(|stay| (stored.born + stay.until.span()).unix_millis());
        let since = [call.started_unix_ms].into_iter().chain(arrivals);
        servers
            .zip(since)
            .map(|(server, since_unix_ms)| Home { server: server.into(), since_unix_ms })
            .collect()
    }

    pub fn to_json(&self) -> Result<String, serde_json::Error> {
        let exported = |(key, stored, entry): (Key, &Stored, Entry)| Exported {
            key: key.to_string(),
            age_ms: stored.age(self.now),
            former: stored.former.clone(),
            entry,
        };
        let entries = self.unpacked().map(exported).collect();
        let (key_check, server) = (self.key_check.clone(), self.server.clone());
        serde_json::to_string(&Document {
            format: FORMAT.into(),
            version: VERSION,
            key_check,
            server,
            entries,
        })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ImportError {
    #[error("this is not a document of exported calls: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("the document's format is {0:?}, not {FORMAT:?}")]
    Format(String),
    #[error(
        "the document has version {0}, and this release reads version {VERSION}: upgrade the server"
    )]
    Version(u32),
    #[error("the calls were exported under another shared secret: import them under that one")]
    Secret,
    #[error("{0:?} is not an entry's key")]
    Key(String),
}

/// A checked document, ready for [`Server::import`].
pub struct Import {
    server: Arc<str>,
    entries: Vec<(Key, Exported)>,
}

impl Import {
    pub fn parse(json: &str, key: &ClusterKey) -> Result<Import, ImportError> {
        let json = json.trim_start_matches('\u{feff}');
        match serde_json::from_str(json)? {
            Heading { format, .. } if format != FORMAT => return Err(ImportError::Format(format)),
            Heading { version, .. } if version != VERSION => {
                return Err(ImportError::Version(version));
            }
            Heading { .. } => {}
        }
        let document: Document = serde_json::from_str(json)?;
        if document.key_check != key_check(key) {
            return Err(ImportError::Secret);
        }
        let keyed = |exported: Exported| match parse_hex(exported.key.as_bytes()) {
            Some(key) => Ok((Key(key), exported)),
            None => Err(ImportError::Key(exported.key)),
        };
        Ok(Import {
            server: document.server.into(),
            entries: document.entries.into_iter().map(keyed).collect::<Result<_, _>>()?,
        })
    }
}

impl Server {
    pub fn survey(&self, now: Time) -> Survey {
        let entries = self.store.served().map(|(key, stored)| (key, stored.clone())).collect();
        Survey {
            now,
            server: self.settings.name.clone(),
            key_check: key_check(&self.settings.key),
            entries,
        }
    }

    /// Takes the entries that fall to this server and that it does not have. Returns how many.
    pub fn import(&mut self, now: Time, import: Import) -> u32 {
        let mut count = 0;
        for (key, Exported { age_ms, former, entry, .. }) in import.entries {
            let is_possible = age_ms.0 <= now.unix_millis();
            if is_possible
                && matches!(self.place(key), Place::Here)
                && self.store.get(key).is_none()
                && self.put_back(now, key, age_ms, &entry)
            {
                self.store.modify(key, |stored| {
                    stored.former = former;
                    stored.leave(now, &import.server);
                });
                self.commit(now, key, true);
                self.reconsider(now, key);
                count += 1;
            }
        }
        count
    }
}
