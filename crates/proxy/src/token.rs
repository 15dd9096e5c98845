//! What a gateway needs later, carried in the messages themselves: encrypted and authenticated.
//!
//! A token is `eb1.` and the URL-safe Base64 of nonce, ciphertext and tag under AES-128-GCM. The
//! nonce is a keyed hash of the contents, so a retransmission gets the same token, and only equal
//! contents share a nonce. The plaintext is a flow, a server's address, and header text.

use std::hash::Hasher;
use std::net::{IpAddr, SocketAddr};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ebbline_cluster::{ClusterKey, Flow, Transport};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use siphasher::sip128::{Hasher128, SipHasher13};

const PREFIX: &[u8] = b"eb1.";
const TAG_LEN: usize = 16;
const ABSENT: u8 = 0;

/// A token opens only for the purpose that it was made for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Purpose {
    /// In the Via of a request to a server: the flow for its responses.
    InwardVia = 0,
    /// In the Via of a request to the outside: its flow, its server, and the Vias before.
    OutwardVia = 1,
    /// In Record-Route as servers see it: the outside party's flow.
    InsideRoute = 2,
    /// In Record-Route as the outside sees it: the server, and the route set beyond the gateway.
    OutsideRoute = 3,
    /// In a server's Contact: the server, and the URI that it wrote.
    ServerContact = 4,
    /// The user part of a registered contact: the URI that the phone wrote.
    Binding = 5,
    /// In Path and in a registered contact: the flow that the phone registered on.
    Registration = 6,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Claim<'a> {
    pub flow: Option<Flow>,
    pub server: Option<SocketAddr>,
    pub text: &'a [u8],
}

pub(crate) struct Tokens {
    cipher: LessSafeKey,
    nonces: SipHasher13,
}

/// Whether `text` claims to be a token. No user's name is likely to.
pub(crate) fn is_token(text: &[u8]) -> bool {
    text.starts_with(PREFIX) && text.len() > PREFIX.len() + NONCE_LEN
}

impl Tokens {
    pub fn new(key: &ClusterKey) -> Self {
        let material = key.derive("gateway tokens");
        let (halves, _) = material.as_chunks::<16>();
        let cipher = UnboundKey::new(&AES_128_GCM, &halves[0]).expect("AES-128 takes 16 bytes");
        Tokens { cipher: LessSafeKey::new(cipher), nonces: SipHasher13::new_with_key(&halves[1]) }
    }

    /// Appends a token that opens only with the same `purpose` and `scope`.
    pub fn write(&self, purpose: Purpose, scope: u64, claim: Claim, out: &mut Vec<u8>) {
        let start = out.len();
        for retries in 0.. {
            out.truncate(start);
            self.write_once(context(purpose, scope), retries, claim, out);
            if !spells_cseq(&out[start..]) {
                return;
            }
        }
    }

    /// Each number of `retries` gives another nonce.
    fn write_once(&self, context: [u8; 9], retries: u64, claim: Claim, out: &mut Vec<u8>) {
        out.extend_from_slice(PREFIX);
        let start = out.len();
        out.extend_from_slice(&[0; NONCE_LEN]);
        write_address(claim.flow.map(|flow| flow.remote), out);
        if let Some(flow) = claim.flow {
            out.extend_from_slice(&[flow.transport as u8, flow.listener]);
        }
        write_address(claim.server, out);
        out.extend_from_slice(claim.text);

        let (stored_nonce, plaintext) = out[start..].split_at_mut(NONCE_LEN);
        let mut hasher = self.nonces;
        // No purpose is this byte, so no other context and contents hash alike.
        (0..retries).for_each(|_| hasher.write_u8(u8::MAX));
        hasher.write(&context);
        hasher.write(plaintext);
        let mut nonce = [0; NONCE_LEN];
        nonce.copy_from_slice(&hasher.finish128().as_bytes()[..NONCE_LEN]);
        stored_nonce.copy_from_slice(&nonce);
        let nonce = Nonce::assume_unique_for_key(nonce);
        let tag = self.cipher.seal_in_place_separate_tag(nonce, Aad::from(context), plaintext);
        out.extend_from_slice(tag.expect("a message is far below GCM's limit").as_ref());

        let end = out.len();
        out.resize(end + ((end - start) * 4).div_ceil(3), 0);
        let (raw, encoded) = out.split_at_mut(end);
        URL_SAFE_NO_PAD.encode_slice(&raw[start..], encoded).expect("room was made above");
        out.drain(start..end);
    }

    pub fn open<'s>(
        &self,
        purpose: Purpose,
        scope: u64,
        token: &[u8],
        scratch: &'s mut Vec<u8>,
    ) -> Option<Claim<'s>> {
        scratch.clear();
        URL_SAFE_NO_PAD.decode_vec(token.strip_prefix(PREFIX)?, scratch).ok()?;
        let (nonce, sealed) = scratch.split_first_chunk_mut()?;
        if sealed.len() < TAG_LEN {
            return None;
        }
        let (nonce, aad) = (Nonce::assume_unique_for_key(*nonce), context(purpose, scope));
        let mut text = &*self.cipher.open_in_place(nonce, Aad::from(aad), sealed).ok()?;
        let flow = match read_address(&mut text)? {
            Some(remote) => {
                let [transport, listener] = take(&mut text)?;
                let transport = *Transport::ALL.get(usize::from(transport))?;
                Some(Flow { transport, listener, remote })
            }
            None => None,
        };
        Some(Claim { flow, server: read_address(&mut text)?, text })
    }
}

/// SIPp takes the first "CSeq" anywhere in a message for that header, and then fails the call.
fn spells_cseq(token: &[u8]) -> bool {
    memchr::memchr_iter(b'C', token).any(|at| token[at..].starts_with(b"CSeq"))
}

fn context(purpose: Purpose, scope: u64) -> [u8; 9] {
    let mut context = [purpose as u8; 9];
    context[1..].copy_from_slice(&scope.to_be_bytes());
    context
}

fn write_address(address: Option<SocketAddr>, out: &mut Vec<u8>) {
    let Some(address) = address else { return out.push(ABSENT) };
    match address.ip() {
        IpAddr::V4(ip) => out.extend([4].into_iter().chain(ip.octets())),
        IpAddr::V6(ip) => out.extend([6].into_iter().chain(ip.octets())),
    }
    out.extend_from_slice(&address.port().to_be_bytes());
}

fn read_address(bytes: &mut &[u8]) -> Option<Option<SocketAddr>> {
    let ip = match take(bytes)? {
        [ABSENT] => return Some(None),
        [4] => IpAddr::from(take::<4>(bytes)?),
        _ => IpAddr::from(take::<16>(bytes)?),
    };
    Some(Some(SocketAddr::new(ip, u16::from_be_bytes(take(bytes)?))))
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (taken, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*taken)
}

#[cfg(test)]
mod tests {
    use ebbline_cluster::Secret;

    use super::*;

    /// Calls that are up during an upgrade carry tokens like this one.
    const VERSION_1: &str =
        "eb1.rmDrP0ZZkEajkpSHKPnit50o9swj6u43o_ElArgwvs5OowSR0H7-sHDsVBGxzsV1-m7LN6wRVv-9CB-Oz_w";

    #[test]
    fn a_token_that_would_spell_cseq_is_made_anew() {
        let (tokens, purpose) = (Tokens::new(&ClusterKey::unprotected()), Purpose::OutsideRoute);
        let (claim, mut token) = (Claim { text: &[0; 30_000], ..Claim::default() }, Vec::new());
        let spells_it = |token: &[u8]| str::from_utf8(token).unwrap().contains("CSeq");
        let unlucky = (0..10_000).find(|&scope| {
            let mut first = Vec::new();
            tokens.write_once(context(purpose, scope), 0, claim, &mut first);
            spells_it(&first)
        });

        tokens.write(purpose, unlucky.unwrap(), claim, &mut token);

        assert!(!spells_it(&token));
        assert_eq!(tokens.open(purpose, unlucky.unwrap(), &token, &mut Vec::new()), Some(claim));
    }

    #[test]
    fn a_token_opens_only_unchanged_and_for_its_own_use() {
        let tokens = Tokens::new(&ClusterKey::new(&Secret::new("one")));
        let remote = "[2001:db8::1]:5061".parse().unwrap();
        let claim = Claim {
            flow: Some(Flow { transport: Transport::Tls, listener: 2, remote }),
            server: "192.0.2.1:5060".parse().ok(),
            text: b"hidden",
        };
        let (mut token, scratch) = (Vec::new(), &mut Vec::new());
        tokens.write(Purpose::OutwardVia, 7, claim, &mut token);

        assert_eq!(String::from_utf8_lossy(&token), VERSION_1);
        assert_eq!(tokens.open(Purpose::OutwardVia, 7, &token, scratch), Some(claim));
        assert_eq!(tokens.open(Purpose::OutwardVia, 8, &token, scratch), None);
        assert_eq!(tokens.open(Purpose::InwardVia, 7, &token, scratch), None);
        let other = Tokens::new(&ClusterKey::unprotected());
        assert_eq!(other.open(Purpose::OutwardVia, 7, &token, scratch), None);
        for index in 0..token.len() {
            let mut changed = token.clone();
            changed[index] ^= 1;
            assert_eq!(tokens.open(Purpose::OutwardVia, 7, &changed, scratch), None);
            assert_eq!(tokens.open(Purpose::OutwardVia, 7, &token[..index], scratch), None);
        }
    }
}
