//! Classes of bytes, and searches made for the short texts that header values are.

pub const TOKEN: u8 = 1;
pub const HOST: u8 = 2;
pub const SCHEME: u8 = 4;
/// May stand in a URI.
pub const URI: u8 = 8;
/// Starts neither a URI's parameters nor its headers.
pub const URI_MAIN: u8 = 16;
pub const GRAPHIC: u8 = 32;

const fn classes_of(byte: u8) -> u8 {
    let named = match byte {
        b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' | b'-' | b'.' => TOKEN | HOST | SCHEME,
        b'_' => TOKEN | HOST,
        b'+' => TOKEN | SCHEME,
        b'!' | b'%' | b'*' | b'`' | b'\'' | b'~' => TOKEN,
        _ => 0,
    };
    let in_uri = match byte {
        ..=b' ' | b'<' | b'>' | b'"' | 0x7f => 0,
        b';' | b'?' => URI,
        _ => URI | URI_MAIN,
    };
    named | in_uri | if byte.is_ascii_graphic() { GRAPHIC } else { 0 }
}

static CLASSES: [u8; 256] = {
    let (mut table, mut byte) = ([0; 256], 0);
    while byte < table.len() {
        table[byte] = classes_of(byte as u8);
        byte += 1;
    }
    table
};

#[inline]
pub fn is(class: u8, byte: u8) -> bool {
    CLASSES[usize::from(byte)] & class != 0
}

/// The classes that every byte of `text` is in.
#[inline]
pub fn common_classes(text: &[u8]) -> u8 {
    text.iter().fold(!0, |common, &byte| common & CLASSES[usize::from(byte)])
}

/// Splits after the leading bytes of `class`.
#[inline]
pub fn split_leading(class: u8, text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().position(|&byte| !is(class, byte)).unwrap_or(text.len()))
}

/// The first of the `wanted`, eight bytes at a time. In a short text this is done before
/// `memchr` has chosen its method.
#[inline(always)]
pub fn find<const N: usize>(wanted: [u8; N], text: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 255;
    let first_in = |word: &[u8; 8]| {
        // The lowest zero byte of `x` is the lowest to have its top bit set here.
        let zeros = |x: u64| x.wrapping_sub(ONES) & !x & (ONES << 7);
        let word = u64::from_le_bytes(*word);
        let hits = wanted.iter().fold(0, |hits, &it| hits | zeros(word ^ (ONES * u64::from(it))));
        (hits != 0).then(|| hits.trailing_zeros() as usize / 8)
    };
    let Some(last) = text.last_chunk() else {
        return text.iter().position(|byte| wanted.iter().any(|it| it == byte));
    };
    for (index, word) in text.as_chunks().0.iter().enumerate() {
        if let Some(at) = first_in(word) {
            return Some(8 * index + at);
        }
    }
    first_in(last).map(|at| text.len() - 8 + at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_finds_the_first_at_any_place_among_any_other_bytes() {
        for (length, other) in (0..20).flat_map(|length| (0..=255).map(move |it| (length, it))) {
            for at in 0..=length {
                let mut text = vec![other; length];
                text[at..].iter_mut().step_by(3).for_each(|byte| *byte = b';');
                let expected = text.iter().position(|byte| b"\";".contains(byte));
                assert_eq!(find(*b"\";", &text), expected, "{text:?}");
            }
        }
    }
}
