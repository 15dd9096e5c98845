//! Validates the parts of a message that every element relies on (RFC 3261 §8.2, §16.3).

use crate::bytes::{GRAPHIC, common_classes};
use crate::scan::{is_token, number};
use crate::{Address, Message, Method, Name, Scheme, StartLine, Uri, Via};

/// Why a message is refused: a request gets this response, and a response or an ACK is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{status} {reason}")]
pub struct Fault {
    pub status: u16,
    pub reason: &'static str,
}

impl Fault {
    pub const fn bad(reason: &'static str) -> Fault {
        Fault { status: 400, reason }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CSeq<'a> {
    pub number: u32,
    pub method: Method,
    pub method_name: &'a [u8],
}

impl<'a> CSeq<'a> {
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let (digits, method_name) = value.split_at(value.iter().position(u8::is_ascii_whitespace)?);
        let method_name = method_name.trim_ascii();
        is_token(method_name).then_some(CSeq {
            number: number(digits)?,
            method: Method::from_name(method_name),
            method_name,
        })
    }
}

/// The mandatory parts of a sound message.
#[derive(Clone, Copy, Debug)]
pub struct Essentials<'a> {
    /// `None` in a response.
    pub uri: Option<Uri<'a>>,
    /// The topmost.
    pub via: Via<'a>,
    pub from: Address<'a>,
    pub to: Address<'a>,
    pub from_tag: Option<&'a [u8]>,
    pub to_tag: Option<&'a [u8]>,
    pub call_id: &'a [u8],
    pub cseq: CSeq<'a>,
    /// `None` if absent, as RFC 2543 allowed.
    pub max_forwards: Option<u8>,
}

impl<'a> Message<'a> {
    pub fn check(&self) -> Result<Essentials<'a>, Fault> {
        if let Some(defect) = self.defect {
            return Err(defect);
        }
        let via = self
            .top_via()
            .filter(|via| via.params.all_named())
            .ok_or(Fault::bad("Missing Or Malformed Via"))?;
        let from = self
            .only(Name::From)?
            .and_then(Address::parse)
            .ok_or(Fault::bad("Missing Or Malformed From"))?;
        let to = self
            .only(Name::To)?
            .and_then(Address::parse)
            .ok_or(Fault::bad("Missing Or Malformed To"))?;
        let call_id = self
            .only(Name::CallId)?
            .filter(|id| !id.is_empty() && common_classes(id) & GRAPHIC != 0);
        let call_id = call_id.ok_or(Fault::bad("Missing Or Malformed Call-ID"))?;
        let cseq = self
            .only(Name::CSeq)?
            .and_then(CSeq::parse)
            .ok_or(Fault::bad("Missing Or Malformed CSeq"))?;
        let max_forwards = match self.only(Name::MaxForwards)? {
            Some(digits) => {
                let hops = number::<u32>(digits).ok_or(Fault::bad("Malformed Max-Forwards"))?;
                Some(u8::try_from(hops).unwrap_or(70))
            }
            None => None,
        };
        let uri = match self.start {
            StartLine::Request { method, method_name, uri } => {
                Some(self.check_request(method, method_name, uri, cseq)?)
            }
            StartLine::Response { .. } => None,
        };
        Ok(Essentials {
            uri,
            via,
            from,
            to,
            from_tag: from.tag(),
            to_tag: to.tag(),
            call_id,
            cseq,
            max_forwards,
        })
    }

    fn check_request(
        &self,
        method: Method,
        method_name: &[u8],
        uri: &'a [u8],
        cseq: CSeq<'_>,
    ) -> Result<Uri<'a>, Fault> {
        if cseq.method_name != method_name {
            // RFC 4475 §3.1.2.18 prefers 501 when the method is unknown as well.
            let status = if method == Method::Other { 501 } else { 400 };
            return Err(Fault { status, reason: "CSeq Names Another Method" });
        }
        let uri = Uri::parse(uri)
            .filter(|uri| uri.headers.is_none())
            .ok_or(Fault::bad("Malformed Request-URI"))?;
        if uri.scheme == Scheme::Other {
            return Err(Fault { status: 416, reason: "Unsupported URI Scheme" });
        }
        if !self
            .list(Name::Contact)
            .all(|contact| contact == b"*" || Address::parse(contact).is_some())
        {
            return Err(Fault::bad("Malformed Contact"));
        }
        Ok(uri)
    }

    fn only(&self, name: Name) -> Result<Option<&'a [u8]>, Fault> {
        match self.repeats(name) {
            true => Err(Fault::bad("Single-Value Header Repeated")),
            false => Ok(self.header(name)),
        }
    }
}
