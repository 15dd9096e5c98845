//! Throw-away certificates for loopback.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use super::{DOMAIN, Processes};
use crate::args;

/// The files of a new authority, of a certificate from it, and of that one's key.
pub fn certificates(processes: &Processes, name: &str) -> Result<[PathBuf; 3]> {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, name);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
    let key = KeyPair::generate()?;
    let own = CertificateParams::new(args!["127.0.0.1", DOMAIN])?.signed_by(&key, &authority)?;
    let write = |kind: &str, pem: String| processes.write(&format!("{name}-{kind}.pem"), pem);
    Ok([
        write("ca", authority.pem())?,
        write("cert", own.pem())?,
        write("key", key.serialize_pem())?,
    ])
}

/// A TLS client's settings, with this authority as its only one.
pub fn trusting(authority: &Path) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(authority)?)?;
    #[allow(deprecated, reason = "the other provider needs cmake to build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(Arc::new(config.with_root_certificates(roots).with_no_client_auth()))
}
