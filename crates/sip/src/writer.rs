//! Writes messages into a caller's buffer, without allocating.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};

use crate::{Address, Header, HostPort, Message, Method, Name};

/// A piece of a message. Tuples put their members in order, and `None` puts nothing.
pub trait Put {
    fn put(&self, out: &mut Vec<u8>);

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.put(&mut bytes);
        bytes
    }
}

/// Sixteen hexadecimal digits.
#[derive(Clone, Copy, Debug)]
pub struct Hex(pub u64);

macro_rules! put_as {
    ($($type:ty),* => |$value:ident, $out:ident| $body:expr) => {
        $(impl Put for $type {
            #[inline]
            fn put(&self, $out: &mut Vec<u8>) {
                let $value = self;
                $body
            }
        })*
    };
}

put_as!([u8], Vec<u8> => |bytes, out| out.extend_from_slice(bytes));
put_as!(str, String => |text, out| out.extend_from_slice(text.as_bytes()));
put_as!(u8, u16, u32, u64, usize => |number, out| itoa::Buffer::new().format(*number).put(out));
put_as!(Method => |method, out| method.name().put(out));
put_as!(Name => |name, out| name.as_str().put(out));
put_as!(HostPort<'_> => |at, out| (at.host, at.port.map(|port| (":", port))).put(out));
put_as!(Hex => |hex, out| out.extend((0..16).rev().map(|digit| b"0123456789abcdef"[(hex.0 >> (4 * digit)) as usize & 15])));
// Without brackets, as `received` wants it (RFC 5118 §4.5).
put_as!(IpAddr => |ip, out| match ip.to_canonical() {
    IpAddr::V4(ip) => {
        let [a, b, c, d] = ip.octets();
        (a, ".", b, ".", c, ".", d).put(out)
    }
    // Writing to a vector cannot fail.
    IpAddr::V6(ip) => drop(write!(out, "{ip}")),
});
put_as!(SocketAddr => |socket, out| match socket.ip().to_canonical() {
    ip @ IpAddr::V4(_) => (ip, ":", socket.port()).put(out),
    ip @ IpAddr::V6(_) => ("[", ip, "]:", socket.port()).put(out),
});

impl<T: Put + ?Sized> Put for &T {
    fn put(&self, out: &mut Vec<u8>) {
        (**self).put(out);
    }
}

impl<T: Put> Put for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        if let Some(piece) = self {
            piece.put(out);
        }
    }
}

macro_rules! put_tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        impl<$first: Put, $($rest: Put),*> Put for ($first, $($rest),*) {
            #[allow(non_snake_case)]
            fn put(&self, out: &mut Vec<u8>) {
                let ($first, $($rest),*) = self;
                $first.put(out);
                $($rest.put(out);)*
            }
        }
        put_tuples!($($rest)*);
    };
}

put_tuples!(A B C D E F G H I J);

/// Appends one message to a buffer: a start line, headers, then [`Writer::finish`].
#[derive(Debug)]
pub struct Writer<'a>(pub &'a mut Vec<u8>);

impl Writer<'_> {
    pub fn put(&mut self, piece: impl Put) -> &mut Self {
        piece.put(self.0);
        self
    }

    pub fn request_line(&mut self, method: impl Put, uri: impl Put) -> &mut Self {
        self.put((method, " ", uri, " SIP/2.0\r\n"))
    }

    pub fn status_line(&mut self, status: u16, reason: impl Put) -> &mut Self {
        self.put(("SIP/2.0 ", status, " ", reason, "\r\n"))
    }

    pub fn header(&mut self, name: impl Put, value: impl Put) -> &mut Self {
        self.put((name, ": ", value, "\r\n"))
    }

    /// Copies a header byte for byte.
    pub fn copy(&mut self, header: &Header<'_>) -> &mut Self {
        self.put(header.line)
    }

    /// The status line and the headers that a response takes from its request (RFC 3261 §8.2.6.2).
    /// To gets `tag` unless it has one. The request need not be sound.
    pub fn response_to(
        &mut self,
        request: &Message<'_>,
        status: u16,
        reason: impl Put,
        tag: Option<impl Put>,
    ) -> &mut Self {
        self.status_line(status, reason);
        for header in request.headers() {
            let is_untagged = || Address::parse(header.value).is_some_and(|to| to.tag().is_none());
            match header.name {
                // A lone line break from a malformed request must not start a header of the sender's choice.
                _ if !header.line.ends_with(b"\r\n") => continue,
                Name::To if tag.is_some() && is_untagged() => {
                    self.header(Name::To, (header.value, ";tag=", &tag))
                }
                Name::Via | Name::From | Name::To | Name::CallId | Name::CSeq => self.copy(header),
                Name::Timestamp if status == 100 => self.copy(header),
                _ => continue,
            };
        }
        self
    }

    /// Content-Length, the empty line and the body.
    pub fn finish(&mut self, body: &[u8]) {
        self.header(Name::ContentLength, body.len()).put(("\r\n", body));
    }
}

/// The usual phrase for the statuses that Ebbline makes itself.
pub fn reason_phrase(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        200 => "OK",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        406 => "Not Acceptable",
        407 => "Proxy Authentication Required",
        408 => "Request Timeout",
        415 => "Unsupported Media Type",
        416 => "Unsupported URI Scheme",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        423 => "Interval Too Brief",
        430 => "Flow Failed",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        482 => "Loop Detected",
        483 => "Too Many Hops",
        487 => "Request Terminated",
        491 => "Request Pending",
        500 => "Server Internal Error",
        501 => "Not Implemented",
        502 => "Bad Gateway",
        503 => "Service Unavailable",
        504 => "Server Time-out",
        513 => "Message Too Large",
        _ => "Failure",
    }
}
