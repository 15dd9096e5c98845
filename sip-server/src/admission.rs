//! Decides whether a request outside any dialog may start a call (RFC 3261 §8.2).

use ebbline_sip::{Method, Name, unescape};

use crate::auth::authenticate;
use crate::call::{Call, EXTENSIONS, session};
use crate::incoming::Incoming;
use crate::turn::Turn;

const ALLOW: &str = "Allow: INVITE, ACK, CANCEL, BYE, OPTIONS, REGISTER, PRACK, UPDATE, INFO, REFER, NOTIFY, SUBSCRIBE, MESSAGE, PUBLISH\r\n";
/// What the server says of itself in answer to OPTIONS.
pub const CAPABILITIES: (&str, &str) =
    (ALLOW, "Accept: application/sdp\r\nSupported: 100rel, timer, replaces, path, outbound\r\n");

/// The new call, or `None` if the request has been answered.
pub fn admit(turn: &mut Turn<'_>, request: &Incoming<'_>) -> Option<Call> {
    let method = request.method();
    let refusal = match method {
        Method::Other => Some(501),
        Method::Ack
        | Method::Cancel
        | Method::Bye
        | Method::Prack
        | Method::Update
        | Method::Info => Some(481),
        _ => None,
    };
    if let Some(status) = refusal {
        request.answer(turn, status, (status == 501).then_some(ALLOW));
        return None;
    }
    if !supports_all_required(turn, request, &EXTENSIONS) {
        return None;
    }
    if method == Method::Options && is_for_the_server(turn, request) {
        request.answer(turn, 200, CAPABILITIES);
        return None;
    }
    if !may_be_relayed(turn, request) {
        return None;
    }
    let proven = if request.is_from_phone() { Some(authenticate(turn, request)?) } else { None };
    if turn.refusals.has(|| request.transaction_id()) {
        refuse_for_overload(turn, request);
        return None;
    }
    let is_call = u32::from(method == Method::Invite);
    turn.offered += is_call;
    if !turn.has_room {
        turn.refused += is_call;
        refuse_for_overload(turn, request);
        return None;
    }
    Some(Call::begin(turn, request, proven))
}

/// Trunks and phones ping with all manner of URIs. Only an OPTIONS for a local user goes further.
fn is_for_the_server(turn: &Turn<'_>, request: &Incoming<'_>) -> bool {
    let user = request.head.uri.and_then(|uri| uri.user).map(unescape);
    request.head.max_forwards == Some(0)
        || user.is_none_or(|user| turn.directory.password(&user).is_none())
}

/// If not, the request has been answered.
pub fn supports_all_required(
    turn: &mut Turn<'_>,
    request: &Incoming<'_>,
    supported: &[&str],
) -> bool {
    let is_unknown =
        |tag: &&[u8]| !supported.iter().any(|known| tag.eq_ignore_ascii_case(known.as_bytes()));
    let unknown: Vec<&[u8]> = request.message.list(Name::Require).filter(is_unknown).collect();
    if !unknown.is_empty() {
        request.answer(turn, 420, ("Unsupported: ", unknown.join(&b", "[..]), "\r\n"));
    }
    unknown.is_empty()
}

/// If not, the request has been answered.
pub fn may_be_relayed(turn: &mut Turn<'_>, request: &Incoming<'_>) -> bool {
    if request.head.max_forwards == Some(0) {
        request.answer(turn, 483, "");
    } else if session::is_too_brief(request) {
        request.answer(turn, 422, ("Min-SE: ", session::MIN_SECONDS, "\r\n"));
    } else {
        return true;
    }
    false
}

pub fn refuse_for_overload(turn: &mut Turn<'_>, request: &Incoming<'_>) {
    let id = request.transaction_id();
    turn.refusals.add(id);
    // Spread out, so that those refused do not all come back at once.
    request.answer(turn, 503, ("Retry-After: ", 1 + id % 5, "\r\n"));
}
