//! The value of From, To, Contact, Route and their like (RFC 3261 §20.10).

use crate::bytes;
use crate::scan::{find_unquoted, quoted_len, split_once};
use crate::{Params, Uri};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address<'a> {
    pub raw: &'a [u8],
    /// As written, quotes included; may be empty.
    pub display: &'a [u8],
    pub uri: Uri<'a>,
    /// The header's parameters, not the URI's.
    pub params: Params<'a>,
    /// Display name and URI as written: everything before `params`.
    pub base: &'a [u8],
}

impl<'a> Address<'a> {
    /// `value` is one item, not a comma list.
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let raw = value.trim_ascii();
        let (base, params) = Params::split(raw);
        let (display, uri) = match find_unquoted(base, b'<') {
            Some(open) => (base[..open].trim_ascii(), base[open + 1..].strip_suffix(b">")?),
            None if is_ambiguous(base) => return None,
            None => (&b""[..], base),
        };
        let display_is_sound = match display.first() {
            Some(b'"') => quoted_len(display) == Some(display.len()),
            _ => bytes::find(*b",\">", display).is_none(),
        };
        (display_is_sound && params.all_named()).then_some(Address {
            raw,
            display,
            uri: Uri::parse(uri)?,
            params,
            base,
        })
    }

    pub fn tag(&self) -> Option<&'a [u8]> {
        self.params.get("tag").filter(|tag| !tag.is_empty())
    }
}

/// Whether §20.10 demands angle brackets around this URI.
fn is_ambiguous(uri: &[u8]) -> bool {
    bytes::find(*b",?", uri).is_some()
        && (uri.contains(&b',')
            || split_once(uri, b'@').map_or(uri, |(_, host)| host).contains(&b'?'))
}
