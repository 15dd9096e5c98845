//! The headers that Ebbline reads, under their full and compact names.

macro_rules! names {
    ($($variant:ident $full:literal $($compact:literal)?,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Name {
            $($variant,)*
            Other,
        }

        impl Name {
            /// In any letter case.
            pub fn from_bytes(name: &[u8]) -> Name {
                // The usual spelling takes a word or two to compare.
                $(if name == $full.as_bytes() {
                    return Name::$variant;
                })*
                if let [letter] = name {
                    return match letter.to_ascii_lowercase() {
                        $($($compact => Name::$variant,)?)*
                        _ => Name::Other,
                    };
                }
                $(if name.eq_ignore_ascii_case($full.as_bytes()) {
                    return Name::$variant;
                })*
                Name::Other
            }

            /// Empty for `Other`.
            #[inline]
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Name::$variant => $full,)*
                    Name::Other => "",
                }
            }
        }
    };
}

names! {
    Via "Via" b'v',
    From "From" b'f',
    To "To" b't',
    CallId "Call-ID" b'i',
    CSeq "CSeq",
    Contact "Contact" b'm',
    ContentLength "Content-Length" b'l',
    ContentType "Content-Type" b'c',
    MaxForwards "Max-Forwards",
    Route "Route",
    RecordRoute "Record-Route",
    Accept "Accept",
    Allow "Allow",
    AuthenticationInfo "Authentication-Info",
    Authorization "Authorization",
    ContentDisposition "Content-Disposition",
    Event "Event" b'o',
    Expires "Expires",
    MinSe "Min-SE",
    PAssertedIdentity "P-Asserted-Identity",
    PPreferredIdentity "P-Preferred-Identity",
    Path "Path",
    Privacy "Privacy",
    ProxyAuthenticate "Proxy-Authenticate",
    ProxyAuthorization "Proxy-Authorization",
    ProxyRequire "Proxy-Require",
    RAck "RAck",
    RSeq "RSeq",
    Reason "Reason",
    ReferSub "Refer-Sub",
    ReferTo "Refer-To" b'r',
    RemotePartyId "Remote-Party-ID",
    Replaces "Replaces",
    Require "Require",
    RetryAfter "Retry-After",
    SessionExpires "Session-Expires" b'x',
    SubscriptionState "Subscription-State",
    Supported "Supported" b'k',
    Timestamp "Timestamp",
    WwwAuthenticate "WWW-Authenticate",
}

/// A set of names, one bit for each.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Names(u64);

const _: () = assert!((Name::Other as u32) < u64::BITS);

impl Names {
    pub fn contains(self, name: Name) -> bool {
        self.0 >> name as u32 & 1 == 1
    }

    pub fn put(&mut self, name: Name, is_wanted: bool) {
        self.0 |= u64::from(is_wanted) << name as u32;
    }
}
