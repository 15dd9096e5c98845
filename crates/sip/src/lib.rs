//! SIP messages (RFC 3261) as zero-copy views over the received bytes, and a writer.
//!
//! [`Message::parse`] only finds the lines, so that even a malformed request can be answered.
//! [`Message::check`] validates what every element relies on. Values are bytes, not `str`: a
//! display name in a legacy encoding passes through untouched. Folded values keep their line
//! breaks, and every parser here reads those as white space.

mod address;
mod bytes;
mod check;
pub mod digest;
mod framing;
mod message;
mod method;
mod name;
mod params;
pub mod scan;
mod uri;
mod via;
mod writer;

pub use address::Address;
pub use check::{CSeq, Essentials, Fault};
pub use framing::{Frame, Framer, FramingError};
pub use message::{Header, MAX_HEADERS, MAX_MESSAGE, Message, ParseError, StartLine};
pub use method::Method;
pub use name::Name;
pub use params::{Param, Params};
pub use uri::{HostPort, Scheme, Uri, escape_user, unescape};
pub use via::{MAGIC_COOKIE, Via};
pub use writer::{Hex, Put, Writer, reason_phrase};
