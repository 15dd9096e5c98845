//! One Via value (RFC 3261 §20.42).

use std::net::SocketAddr;

use crate::bytes::{self, TOKEN};
use crate::scan::{is_token, split_once};
use crate::{HostPort, Params};

/// Starts every branch that is unique in the sense of §8.1.1.7.
pub const MAGIC_COOKIE: &str = "z9hG4bK";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Via<'a> {
    pub raw: &'a [u8],
    pub transport: &'a [u8],
    pub sent_by: HostPort<'a>,
    pub params: Params<'a>,
    /// Everything before `params`.
    pub base: &'a [u8],
}

impl<'a> Via<'a> {
    /// Reads it even if its parameters are malformed, so that the refusal can be addressed.
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let raw = value.trim_ascii();
        let (base, params) = Params::split(raw);
        let rest = base.strip_prefix(b"SIP/2.0/").or_else(|| after_protocol(base))?;
        let (transport, sent_by) = bytes::split_leading(TOKEN, rest.trim_ascii_start());
        let sent_by = HostPort::parse(sent_by.trim_ascii())?;
        (!transport.is_empty()).then_some(Via { raw, transport, sent_by, params, base })
    }

    /// The branch, if it identifies the transaction. If not, match as RFC 2543 did (§17.2.3).
    pub fn unique_branch(&self) -> Option<&'a [u8]> {
        let branch = self.params.get("branch")?;
        (branch.len() > MAGIC_COOKIE.len() && branch.starts_with(MAGIC_COOKIE.as_bytes()))
            .then_some(branch)
    }

    /// Where responses to a datagram from `source` go (§18.2.2, RFC 3581 §4). `maddr` is not
    /// honoured: it would let anyone aim responses at a third party.
    pub fn reply_address(&self, source: SocketAddr) -> SocketAddr {
        if self.params.has("rport") {
            source
        } else {
            SocketAddr::new(source.ip(), self.sent_by.port.unwrap_or(5060))
        }
    }
}

/// What follows a protocol's name and version, however they are spelt and spaced.
fn after_protocol(text: &[u8]) -> Option<&[u8]> {
    let (protocol, rest) = split_once(text, b'/')?;
    let (version, rest) = split_once(rest, b'/')?;
    (is_token(protocol.trim_ascii()) && is_token(version.trim_ascii())).then_some(rest)
}
