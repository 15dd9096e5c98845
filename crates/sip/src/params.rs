//! `;name=value` lists, of headers and of URIs.

use crate::scan::{split_at_unquoted, split_once};

/// The text after the first semicolon.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Params<'a>(pub(crate) Option<&'a [u8]>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Param<'a> {
    pub name: &'a [u8],
    /// Empty if there is none. Quotes are kept.
    pub value: &'a [u8],
    /// Name and value as written, without the semicolon.
    pub raw: &'a [u8],
}

impl Param<'_> {
    #[inline]
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name.as_bytes())
    }
}

impl<'a> Params<'a> {
    /// Splits a value such as `1800;refresher=uac` into its first part and its parameters.
    pub fn split(value: &'a [u8]) -> (&'a [u8], Params<'a>) {
        let (first, params) = split_at_unquoted(value, b';');
        (first, Params(params))
    }

    pub fn iter(self) -> impl Iterator<Item = Param<'a>> + Clone {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let raw;
            (raw, rest) = split_at_unquoted(rest?, b';');
            let (name, value) = split_once(raw, b'=').unwrap_or((raw, b""));
            Some(Param { name: name.trim_ascii_end(), value: value.trim_ascii_start(), raw })
        })
    }

    /// Names match in any letter case. A parameter without a value gives an empty one.
    pub fn get(self, name: &str) -> Option<&'a [u8]> {
        self.iter().find(|param| param.is(name)).map(|param| param.value)
    }

    pub fn has(self, name: &str) -> bool {
        self.get(name).is_some()
    }

    pub(crate) fn all_named(self) -> bool {
        self.iter().all(|param| crate::scan::is_token(param.name))
    }
}
