//! SIP, SIPS (RFC 3261 §19.1) and tel (RFC 3966) URIs.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};

use crate::Params;
use crate::bytes::{self, HOST, SCHEME, URI, URI_MAIN};
use crate::scan::{number, split_once};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Sip,
    Sips,
    Tel,
    /// Nothing is known of its structure: only `raw` is set.
    Other,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HostPort<'a> {
    /// An IPv6 reference keeps its brackets.
    pub host: &'a [u8],
    pub port: Option<u16>,
}

impl<'a> HostPort<'a> {
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let (host, rest) = if text.starts_with(b"[") {
            let (host, rest) = text.split_at(memchr::memchr(b']', text)? + 1);
            let inner = &host[1..host.len() - 1];
            let is_ipv6 = inner.contains(&b':')
                && inner.iter().all(|&b| b.is_ascii_hexdigit() || b == b':' || b == b'.');
            is_ipv6.then_some((host, rest))?
        } else {
            bytes::split_leading(HOST, text)
        };
        let port = match rest.trim_ascii() {
            [] => None,
            [b':', digits @ ..] => Some(number(digits.trim_ascii())?),
            _ => return None,
        };
        (!host.is_empty()).then_some(HostPort { host, port })
    }

    /// The host, if it is an address and not a name.
    pub fn ip(&self) -> Option<IpAddr> {
        let bare = self
            .host
            .strip_prefix(b"[")
            .and_then(|rest| rest.strip_suffix(b"]"))
            .unwrap_or(self.host);
        let text = str::from_utf8(bare).ok()?;
        // RFC 5118 §4.10: a fault in RFC 3261's grammar allows three colons before an IPv4 tail.
        text.parse()
            .ok()
            .or_else(|| text.contains(":::").then(|| text.replacen(":::", "::", 1).parse().ok())?)
    }

    pub fn socket(&self, default_port: u16) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.ip()?.to_canonical(), self.port.unwrap_or(default_port)))
    }

    /// Whether a party that speaks from `source`, and gives this as its address, is behind NAT: the
    /// address means nothing on the network that the party is seen on.
    pub fn is_hidden_behind(&self, source: IpAddr) -> bool {
        self.ip().is_some_and(|ip| match (Reach::of(ip), Reach::of(source)) {
            (Reach::Global, Reach::Site) => false,
            (claimed, seen) => claimed != seen,
        })
    }
}

#[derive(PartialEq)]
enum Reach {
    Host,
    Site,
    Global,
}

impl Reach {
    fn of(ip: IpAddr) -> Reach {
        match ip.to_canonical() {
            ip if ip.is_loopback() || ip.is_unspecified() => Reach::Host,
            // The last is carrier-grade NAT (RFC 6598).
            IpAddr::V4(ip)
                if ip.is_private()
                    || ip.is_link_local()
                    || matches!(ip.octets(), [100, 64..128, ..]) =>
            {
                Reach::Site
            }
            IpAddr::V6(ip) if ip.is_unique_local() || ip.is_unicast_link_local() => Reach::Site,
            _ => Reach::Global,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uri<'a> {
    pub raw: &'a [u8],
    pub scheme: Scheme,
    /// Still escaped, and without any password. A tel URI's number.
    pub user: Option<&'a [u8]>,
    /// Empty for a tel URI.
    pub at: HostPort<'a>,
    pub params: Params<'a>,
    /// The text after `?`.
    pub headers: Option<&'a [u8]>,
    /// Everything before the parameters.
    pub base: &'a [u8],
}

impl<'a> Uri<'a> {
    pub fn parse(raw: &'a [u8]) -> Option<Self> {
        let (name, rest) = bytes::split_leading(SCHEME, raw);
        let mut rest = rest.strip_prefix(b":")?;
        let classes = bytes::common_classes(rest);
        if !name.first()?.is_ascii_alphabetic() || classes & URI == 0 {
            return None;
        }
        let scheme = match name {
            [b's' | b'S', b'i' | b'I', b'p' | b'P'] => Scheme::Sip,
            _ if name.eq_ignore_ascii_case(b"sips") => Scheme::Sips,
            _ if name.eq_ignore_ascii_case(b"tel") => Scheme::Tel,
            _ => Scheme::Other,
        };
        let mut uri = Uri {
            raw,
            scheme,
            user: None,
            at: HostPort::default(),
            params: Params(None),
            headers: None,
            base: raw,
        };
        if scheme == Scheme::Other {
            return (!rest.is_empty()).then_some(uri);
        }
        // The user part may hold `;` and `?`, so it comes off first (RFC 4475 §3.1.1.9).
        if let Some((user_info, after)) = split_once(rest, b'@').filter(|_| scheme != Scheme::Tel) {
            uri.user = Some(split_once(user_info, b':').map_or(user_info, |(user, _)| user));
            rest = after;
        }
        let main_end = (classes & URI_MAIN == 0).then(|| bytes::find(*b";?", rest)).flatten();
        let (main, tail) = rest.split_at(main_end.unwrap_or(rest.len()));
        let (params, headers) = split_once(tail, b'?')
            .map_or((tail, None), |(params, headers)| (params, Some(headers)));
        (uri.base, uri.params, uri.headers) =
            (&raw[..raw.len() - tail.len()], Params(params.strip_prefix(b";")), headers);
        match scheme {
            Scheme::Tel => uri.user = Some(main),
            _ => uri.at = HostPort::parse(main)?,
        }
        (uri.user != Some(b"")).then_some(uri)
    }

    pub fn is_sip(&self) -> bool {
        matches!(self.scheme, Scheme::Sip | Scheme::Sips)
    }

    /// The form that may stand in a request line.
    pub fn without_headers(&self) -> &'a [u8] {
        &self.raw[..self.raw.len() - self.headers.map_or(0, |headers| headers.len() + 1)]
    }

    /// Equality by §19.1.4, overlooking the parameter `ignored`.
    pub fn is_equivalent(&self, other: &Uri<'_>, ignored: &str) -> bool {
        if self.scheme != other.scheme || self.scheme == Scheme::Other {
            return self.raw == other.raw;
        }
        let same_host = self.at.host.eq_ignore_ascii_case(other.at.host)
            || self.at.ip().is_some_and(|ip| other.at.ip() == Some(ip));
        let agrees = |one: &Uri<'_>, other: &Uri<'_>| {
            one.params.iter().filter(|param| !param.is(ignored)).all(|param| {
                match other
                    .params
                    .iter()
                    .find(|theirs| theirs.name.eq_ignore_ascii_case(param.name))
                {
                    Some(theirs) => {
                        unescape(theirs.value).eq_ignore_ascii_case(&unescape(param.value))
                    }
                    None => !["user", "ttl", "method", "maddr", "transport"]
                        .iter()
                        .any(|name| param.is(name)),
                }
            })
        };
        self.user.map(unescape) == other.user.map(unescape)
            && same_host
            && self.at.port == other.at.port
            && self.headers.map(unescape) == other.headers.map(unescape)
            && agrees(self, other)
            && agrees(other, self)
    }
}

/// Decodes `%XX`. A percent sign that starts no such escape stays.
pub fn unescape(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'%') {
        return Cow::Borrowed(text);
    }
    let (mut plain, mut rest) = (Vec::with_capacity(text.len()), text);
    while let [first, after @ ..] = rest {
        let mut byte = [*first];
        let is_escape = *first == b'%'
            && after.get(..2).is_some_and(|digits| hex::decode_to_slice(digits, &mut byte).is_ok());
        plain.push(if is_escape { byte[0] } else { *first });
        rest = if is_escape { &after[2..] } else { after };
    }
    Cow::Owned(plain)
}

/// Escapes what may not stand in a URI's user part, or would be read as its structure.
pub fn escape_user(plain: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(plain.len());
    for &byte in plain {
        if byte.is_ascii_alphanumeric() || b"-_.!~*'()+".contains(&byte) {
            escaped.push(byte);
        } else {
            escaped.extend_from_slice(format!("%{byte:02X}").as_bytes());
        }
    }
    escaped
}
