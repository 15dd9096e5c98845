//! Request methods.

use serde::{Deserialize, Serialize};

/// Stored calls hold these by position: add new ones at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Method {
    Invite,
    Ack,
    Bye,
    Cancel,
    Options,
    Register,
    Prack,
    Update,
    Info,
    Refer,
    Notify,
    Subscribe,
    Message,
    Publish,
    Other,
}

const NAMES: [(Method, &str); 14] = [
    (Method::Invite, "INVITE"),
    (Method::Ack, "ACK"),
    (Method::Bye, "BYE"),
    (Method::Cancel, "CANCEL"),
    (Method::Options, "OPTIONS"),
    (Method::Register, "REGISTER"),
    (Method::Prack, "PRACK"),
    (Method::Update, "UPDATE"),
    (Method::Info, "INFO"),
    (Method::Refer, "REFER"),
    (Method::Notify, "NOTIFY"),
    (Method::Subscribe, "SUBSCRIBE"),
    (Method::Message, "MESSAGE"),
    (Method::Publish, "PUBLISH"),
];

impl Method {
    /// Method names are case-sensitive (RFC 3261 §7.1).
    pub fn from_name(name: &[u8]) -> Method {
        NAMES
            .iter()
            .find(|(_, known)| known.as_bytes() == name)
            .map_or(Method::Other, |&(method, _)| method)
    }

    #[inline]
    pub fn name(self) -> &'static str {
        NAMES.get(self as usize).map_or("OTHER", |(_, name)| name)
    }
}
