mod framing;
mod properties;
mod shared_torture;
mod syntax;
mod torture_files;

pub const INVITE: &str = "INVITE sip:bob@example.com SIP/2.0\r\n\
    v: SIP/2.0/UDP [2001:db8::1]:5070 ;branch=z9hG4bK1;rport,\r\n SIP/2.0/TCP b.example.com\r\n\
    FROM : \"Smith, \\\"Al\\\" <;>\" <sip:al@example.com;user=phone>;Tag = 1\r\n\
    t: tel:+1-555-0100\r\n\
    i: one@host\r\n\
    CSeq: 7\r\n\tINVITE\r\n\
    X-Odd :  kept  as is \r\n\
    k: timer , 100REL\r\n\
    l: 4\r\n\r\nbody";
