//! The lexical rules that all headers share (RFC 3261 §25.1).

use crate::bytes::{self, TOKEN};

#[inline]
pub fn is_token(text: &[u8]) -> bool {
    !text.is_empty() && bytes::common_classes(text) & TOKEN != 0
}

/// Splits around the first `separator`.
#[inline]
pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes::find([separator], text)?;
    Some((&text[..at], &text[at + 1..]))
}

/// Decimal digits and nothing else, if they fit `T`.
pub fn number<T: TryFrom<u64>>(digits: &[u8]) -> Option<T> {
    let mut sum: u64 = 0;
    for digit in digits.iter().map(|digit| digit.wrapping_sub(b'0')) {
        sum = sum.checked_mul(10).filter(|_| digit < 10)?.checked_add(digit.into())?;
    }
    T::try_from(sum).ok().filter(|_| !digits.is_empty())
}

/// The first `wanted` outside quoted strings and, unless it is `<` itself, outside angle brackets.
pub(crate) fn find_unquoted(text: &[u8], wanted: u8) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr::memchr3(wanted, b'"', b'<', text.get(at..)?)?;
        at += match text[at] {
            byte if byte == wanted => return Some(at),
            b'"' => quoted_len(&text[at..])?,
            _ => bytes::find([b'>'], &text[at..])? + 1,
        };
    }
}

/// The length, quotes included, of the quoted string that starts `text`.
pub(crate) fn quoted_len(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        match text.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

/// The content of a quoted string, or `text` itself if it is not quoted.
pub fn unquote(text: &[u8]) -> Vec<u8> {
    let Some(inner) = text.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")) else {
        return text.to_vec();
    };
    let mut bytes = inner.iter().copied();
    std::iter::from_fn(|| {
        bytes.next().and_then(|byte| if byte == b'\\' { bytes.next() } else { Some(byte) })
    })
    .collect()
}

/// `text` as a quoted string. Line breaks, which one cannot hold, are left out.
pub fn quote(text: &[u8]) -> Vec<u8> {
    let mut quoted = vec![b'"'];
    for &byte in text.iter().filter(|byte| !matches!(byte, b'\r' | b'\n')) {
        if matches!(byte, b'"' | b'\\') {
            quoted.push(b'\\');
        }
        quoted.push(byte);
    }
    quoted.push(b'"');
    quoted
}

/// The first item of a comma list, and the rest if there is a comma. Both are trimmed.
pub fn split_first(list: &[u8]) -> (&[u8], Option<&[u8]>) {
    split_at_unquoted(list, b',')
}

pub(crate) fn split_at_unquoted(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    match find_unquoted(text, separator) {
        Some(at) => (text[..at].trim_ascii(), Some(text[at + 1..].trim_ascii())),
        None => (text.trim_ascii(), None),
    }
}

pub(crate) fn split_unquoted(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> + Clone {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let item;
        (item, rest) = split_at_unquoted(rest?, separator);
        Some(item)
    })
}

/// The items of a comma list (§7.3.1), without empty ones.
pub fn items(list: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    split_unquoted(list, b',').filter(|item| !item.is_empty())
}
