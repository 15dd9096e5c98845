//! Finds the lines of a message (RFC 3261 §7).

use crate::name::Names;
use crate::scan::{self, is_token, number, split_once};
use crate::{Fault, Method, Name, Via};

/// The most that a UDP datagram can hold.
pub const MAX_MESSAGE: usize = 65_535;
/// Header lines in one message.
pub const MAX_HEADERS: usize = 256;

/// The bytes are not something that could be answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("only a keep-alive")]
    Empty,
    #[error("the first line is neither a request line nor a status line")]
    StartLine,
    #[error("the message is longer than {MAX_MESSAGE} bytes")]
    TooLarge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartLine<'a> {
    Request { method: Method, method_name: &'a [u8], uri: &'a [u8] },
    Response { status: u16, reason: &'a [u8] },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header<'a> {
    pub name: Name,
    /// Trimmed.
    pub value: &'a [u8],
    /// The whole header as received, through its last line break.
    pub line: &'a [u8],
}

impl<'a> Header<'a> {
    /// The name as written.
    pub fn raw_name(&self) -> &'a [u8] {
        split_once(self.line, b':').map_or(self.line, |(name, _)| name.trim_ascii())
    }
}

/// Not a `SmallVec`, which would make [`Message`] invariant in its lifetime.
#[derive(Clone, Debug)]
struct Headers<'a> {
    count: usize,
    few: [Header<'a>; 32],
    /// All of them, once `few` has overflowed.
    many: Vec<Header<'a>>,
    present: Names,
    repeated: Names,
}

impl<'a> Headers<'a> {
    fn new() -> Self {
        Headers {
            count: 0,
            few: [Header { name: Name::Other, value: b"", line: b"" }; 32],
            many: Vec::new(),
            present: Names::default(),
            repeated: Names::default(),
        }
    }

    fn push(&mut self, header: Header<'a>) {
        match self.few.get_mut(self.count) {
            Some(place) => *place = header,
            None if self.many.is_empty() => self.many = [&self.few[..], &[header]].concat(),
            None => self.many.push(header),
        }
        self.count += 1;
        self.repeated.put(header.name, self.present.contains(header.name));
        self.present.put(header.name, true);
    }

    #[inline]
    fn as_slice(&self) -> &[Header<'a>] {
        self.few.get(..self.count).unwrap_or(&self.many)
    }
}

/// A view of one message. It allocates only for more than 32 headers.
#[derive(Clone, Debug)]
pub struct Message<'a> {
    pub start: StartLine<'a>,
    /// As received, through its line break.
    pub start_line: &'a [u8],
    headers: Headers<'a>,
    pub body: &'a [u8],
    /// The first fault in its structure, which [`Message::check`] reports.
    pub(crate) defect: Option<Fault>,
}

impl<'a> Message<'a> {
    /// Reads a datagram, or one frame of a stream. Bytes past Content-Length are ignored (§18.3).
    pub fn parse(bytes: &'a [u8]) -> Result<Self, ParseError> {
        if bytes.len() > MAX_MESSAGE {
            return Err(ParseError::TooLarge);
        }
        let first = bytes
            .iter()
            .position(|byte| !matches!(byte, b'\r' | b'\n'))
            .ok_or(ParseError::Empty)?;
        let mut defect = None;
        let (start_line, mut rest) =
            take_line(&bytes[first..], false, &mut defect).ok_or(ParseError::StartLine)?;
        let start = parse_start_line(start_line, &mut defect).ok_or(ParseError::StartLine)?;
        let mut message = Message { start, start_line, headers: Headers::new(), body: b"", defect };
        loop {
            if let Some(after) = rest.strip_prefix(b"\r\n").or_else(|| rest.strip_prefix(b"\n")) {
                message.take_body(after);
                return Ok(message);
            }
            let Some((line, after)) = take_line(rest, true, &mut message.defect) else {
                message.defect.get_or_insert(Fault::bad("Missing Empty Line After Headers"));
                return Ok(message);
            };
            message.take_header(line);
            rest = after;
        }
    }

    fn take_header(&mut self, line: &'a [u8]) {
        let (raw_name, value) = split_once(line, b':').unwrap_or_default();
        let name = Name::from_bytes(raw_name.trim_ascii_end());
        if name == Name::Other && !is_token(raw_name.trim_ascii_end()) {
            self.defect.get_or_insert(Fault::bad("Malformed Header Line"));
        } else if self.headers.count == MAX_HEADERS {
            self.defect.get_or_insert(Fault { status: 513, reason: "Too Many Headers" });
        } else {
            self.headers.push(Header { name, value: value.trim_ascii(), line });
        }
    }

    fn take_body(&mut self, rest: &'a [u8]) {
        let length = self.header(Name::ContentLength).map(number::<usize>);
        let fault = match length {
            None => return self.body = rest,
            Some(_) if self.repeats(Name::ContentLength) => "More Than One Content-Length",
            Some(Some(length)) if length <= rest.len() => return self.body = &rest[..length],
            Some(Some(_)) => "Body Shorter Than Content-Length",
            Some(None) => "Malformed Content-Length",
        };
        self.defect.get_or_insert(Fault::bad(fault));
    }

    /// `None` for a response.
    #[inline]
    pub fn method(&self) -> Option<Method> {
        match self.start {
            StartLine::Request { method, .. } => Some(method),
            StartLine::Response { .. } => None,
        }
    }

    /// `None` for a request.
    #[inline]
    pub fn status(&self) -> Option<u16> {
        match self.start {
            StartLine::Request { .. } => None,
            StartLine::Response { status, .. } => Some(status),
        }
    }

    #[inline]
    pub fn headers(&self) -> &[Header<'a>] {
        self.headers.as_slice()
    }

    /// The value of the first header of this name.
    #[inline]
    pub fn header(&self, name: Name) -> Option<&'a [u8]> {
        self.values(name).next()
    }

    /// The value of each header of this name.
    #[inline]
    pub fn values(&self, name: Name) -> impl Iterator<Item = &'a [u8]> + Clone {
        let headers = if self.headers.present.contains(name) { self.headers() } else { &[] };
        headers.iter().filter(move |header| header.name == name).map(|header| header.value)
    }

    /// Whether more than one line has this name.
    pub(crate) fn repeats(&self, name: Name) -> bool {
        self.headers.repeated.contains(name)
    }

    /// Every item of a list, whether on one line with commas or on several.
    pub fn list(&self, name: Name) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.values(name).flat_map(scan::items)
    }

    /// Whether a list such as Supported holds `token`, in any letter case.
    pub fn lists(&self, name: Name, token: &str) -> bool {
        self.list(name).any(|item| item.eq_ignore_ascii_case(token.as_bytes()))
    }

    /// Whether Privacy asks for `kind` (RFC 3323 §4.2).
    pub fn asks_privacy(&self, kind: &str) -> bool {
        let mut kinds = self.list(Name::Privacy).flat_map(|list| scan::split_unquoted(list, b';'));
        kinds.any(|asked| asked.eq_ignore_ascii_case(kind.as_bytes()))
    }

    pub fn top_via(&self) -> Option<Via<'a>> {
        Via::parse(scan::split_first(self.header(Name::Via)?).0)
    }
}

/// Splits off one line, with its continuation lines if it `may_fold`.
fn take_line<'a>(
    text: &'a [u8],
    may_fold: bool,
    defect: &mut Option<Fault>,
) -> Option<(&'a [u8], &'a [u8])> {
    let mut end = 0;
    loop {
        end += memchr::memchr2(b'\r', b'\n', &text[end..])?;
        let is_crlf = text[end..].starts_with(b"\r\n");
        if !is_crlf {
            // The next hop might see a line break here that we do not, or the reverse.
            defect.get_or_insert(Fault::bad("Line Does Not End In CRLF"));
        }
        end += if is_crlf { 2 } else { 1 };
        if !(may_fold && matches!(text.get(end), Some(b' ' | b'\t'))) {
            return Some(text.split_at(end));
        }
    }
}

fn parse_start_line<'a>(line: &'a [u8], defect: &mut Option<Fault>) -> Option<StartLine<'a>> {
    let line = line.strip_suffix(b"\r\n").unwrap_or(line.trim_ascii_end());
    let (first, rest) = split_once(line, b' ')?;
    if first.eq_ignore_ascii_case(b"SIP/2.0") {
        let (digits, reason) = split_once(rest, b' ').unwrap_or((rest, b""));
        let status =
            number(digits).filter(|status| digits.len() == 3 && (100..700).contains(status))?;
        return Some(StartLine::Response { status, reason });
    }
    let trimmed = rest.trim_ascii_end();
    let (uri, version) = trimmed.split_at(trimmed.iter().rposition(|&byte| byte == b' ')?);
    if !is_token(first) || !version.get(..5)?.eq_ignore_ascii_case(b" SIP/") {
        return None;
    }
    if &version[5..] != b"2.0" {
        defect.get_or_insert(Fault { status: 505, reason: "Version Not Supported" });
    } else if trimmed.len() != rest.len() {
        defect.get_or_insert(Fault::bad("Space After The Version"));
    }
    Some(StartLine::Request { method: Method::from_name(first), method_name: first, uri })
}
