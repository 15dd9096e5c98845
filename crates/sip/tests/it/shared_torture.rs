//! The messages of RFC 4475 and RFC 5118, as the parser alone sees them.

use ebbline_sip::Message;

use crate::torture_files::messages;

const DROPPED: u16 = 0;

/// The status that refuses each message; all others are sound.
const REFUSED: &[(u16, &[&str])] = &[
    (
        400,
        &[
            "badinv01", "clerr", "ncl", "scalar02", "scalarlg", "quotbal", "ltgtruri", "lwsruri",
            "lwsstart", "trws",
        ],
    ),
    (
        400,
        &[
            "escruri",
            "regbadct",
            "badaspec",
            "baddn",
            "mismatch01",
            "insuf",
            "multi01",
            "mcl01",
            "ipv6-bad",
        ],
    ),
    (416, &["unkscm", "novelsc"]),
    (501, &["mismatch02"]),
    (505, &["badvers"]),
    (DROPPED, &["bigcode"]),
];

#[test]
#[ignore = "needs EBBLINE_SHARED"]
fn each_message_is_accepted_or_refused_as_its_rfc_says() {
    for (name, bytes) in messages() {
        let refusal = Message::parse(&bytes)
            .map_or(Some(DROPPED), |message| message.check().err().map(|fault| fault.status));
        assert_eq!(
            refusal,
            REFUSED.iter().find(|(_, names)| names.contains(&&*name)).map(|(status, _)| *status),
            "{name}"
        );
    }
}
