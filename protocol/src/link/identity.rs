//! Certificates. One authority signs the control server and every proxy, and they trust that authority alone.

use std::sync::Arc;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, PKCS_ECDSA_P256_SHA256,
    PublicKeyData, SignatureAlgorithm,
};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::{Deserialize, Serialize};

use crate::{Digest, Fault, ProxyId, Timestamp};

pub(super) const SERVER_NAME: &str = "server.cloudweave.internal";
/// An uncompressed point of P-256.
const PUBLIC_KEY_BYTES: usize = 65;

/// A private key, which never leaves the machine that made it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Key(#[serde(with = "serde_bytes")] Vec<u8>);

#[derive(Clone, Serialize, Deserialize)]
pub struct Authority {
    key: Key,
    #[serde(with = "serde_bytes")]
    certificate: Vec<u8>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub authority: Vec<u8>,
    pub certificate: Vec<u8>,
    pub key: Key,
}

pub(super) fn host_name(proxy: ProxyId) -> String {
    format!("p{proxy}.cloudweave.internal")
}

pub(super) fn failed(error: impl std::fmt::Display) -> Fault {
    Fault::other(format!("cannot set up the certificates: {error}"))
}

pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

pub(super) fn roots(authority: &[u8]) -> Result<Arc<RootCertStore>, rustls::Error> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from(authority)).map(|()| Arc::new(roots))
}

/// Whether a certificate, which the handshake has already checked, is this proxy's.
pub(super) fn names(certificate: &CertificateDer<'_>, proxy: ProxyId) -> bool {
    let (parsed, name) = (ParsedCertificate::try_from(certificate), ServerName::try_from(host_name(proxy)));
    parsed.ok().zip(name.ok()).is_some_and(|(parsed, name)| rustls::client::verify_server_name(&parsed, &name).is_ok())
}

impl Key {
    pub fn generate() -> Result<Self, Fault> {
        Ok(Self(KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).map_err(failed)?.serialize_der()))
    }

    fn pair(&self) -> Result<KeyPair, Fault> {
        KeyPair::try_from(&self.0[..]).map_err(failed)
    }

    pub fn public(&self) -> Result<Vec<u8>, Fault> {
        Ok(self.pair()?.public_key_raw().to_vec())
    }
}

struct PublicKey<'a>(&'a [u8]);

impl PublicKeyData for PublicKey<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ECDSA_P256_SHA256
    }
}

/// Stored authorities sign under this name, so it cannot change.
fn authority_params() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.distinguished_name.push(rcgen::DnType::CommonName, "Cloudweave authority");
    params
}

impl Authority {
    pub fn generate() -> Result<Self, Fault> {
        let key = Key::generate()?;
        Ok(Self { certificate: authority_params().self_signed(&key.pair()?).map_err(failed)?.der().to_vec(), key })
    }

    pub fn fingerprint(&self) -> Digest {
        Digest::of(&self.certificate)
    }

    fn sign(&self, name: String, public_key: &[u8], expires: Option<Timestamp>) -> Result<Vec<u8>, Fault> {
        if public_key.len() != PUBLIC_KEY_BYTES {
            return Err(failed("the public key is not one of P-256"));
        }
        let mut params = CertificateParams::new([name]).map_err(failed)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        if let Some(expires) = expires {
            params.not_after = rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(expires.parts().0.max(0) as u64);
        }
        let issuer = Issuer::new(authority_params(), self.key.pair()?);
        Ok(params.signed_by(&PublicKey(public_key), &issuer).map_err(failed)?.der().to_vec())
    }

    /// Signs the key of a proxy on another machine.
    pub fn certify(&self, proxy: ProxyId, public_key: &[u8], expires: Timestamp) -> Result<Vec<u8>, Fault> {
        self.sign(host_name(proxy), public_key, Some(expires))
    }

    fn identity(&self, name: String) -> Result<Identity, Fault> {
        let key = Key::generate()?;
        Ok(Identity { authority: self.certificate.clone(), certificate: self.sign(name, &key.public()?, None)?, key })
    }

    /// For a proxy in this process. The key ends with the process, so the certificate need not expire.
    pub fn issue(&self, proxy: ProxyId) -> Result<Identity, Fault> {
        self.identity(host_name(proxy))
    }

    pub fn issue_to_server(&self) -> Result<Identity, Fault> {
        self.identity(SERVER_NAME.into())
    }
}

impl Identity {
    /// The authority's certificate goes along, for a proxy that is joining and knows only its fingerprint.
    fn chain_and_key(&self) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
        let chain = vec![self.certificate.clone().into(), self.authority.clone().into()];
        (chain, PrivatePkcs8KeyDer::from(self.key.0.clone()).into())
    }

    pub(super) fn accepting(&self, admits_strangers: bool) -> Result<ServerConfig, Fault> {
        let verifier = WebPkiClientVerifier::builder_with_provider(roots(&self.authority).map_err(failed)?, provider());
        let verifier = if admits_strangers { verifier.allow_unauthenticated() } else { verifier };
        let (chain, key) = self.chain_and_key();
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(failed)?
            .with_client_cert_verifier(verifier.build().map_err(failed)?)
            .with_single_cert(chain, key)
            .map_err(failed)?;
        // A resumed session would skip the check that the certificate has not expired.
        config.send_tls13_tickets = 0;
        Ok(config)
    }

    pub(super) fn dialling(&self) -> Result<ClientConfig, Fault> {
        let (chain, key) = self.chain_and_key();
        ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(failed)?
            .with_root_certificates(roots(&self.authority).map_err(failed)?)
            .with_client_auth_cert(chain, key)
            .map_err(failed)
    }
}
