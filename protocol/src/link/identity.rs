//! Certificates. One authority signs every proxy, and both ends of a link trust that authority alone.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, ExtendedKeyUsagePurpose, IsCa, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::{Fault, ProxyId};

/// The wire protocol's version. Ends that differ fail the handshake.
pub(super) const PROTOCOL: &[u8] = b"cloudweave/1";

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
}

pub struct Identity {
    authority: CertificateDer<'static>,
    certificate: CertificateDer<'static>,
    key: PrivatePkcs8KeyDer<'static>,
}

pub(super) fn host_name(proxy: ProxyId) -> String {
    format!("p{proxy}.cloudweave.internal")
}

fn failed(error: impl std::fmt::Display) -> Fault {
    Fault::other(format!("cannot set up the proxies' certificates: {error}"))
}

impl Authority {
    pub fn generate() -> Result<Self, Fault> {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.distinguished_name.push(rcgen::DnType::CommonName, "Cloudweave authority");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().map_err(failed)?).map_err(failed)?;
        Ok(Self { issuer })
    }

    pub fn issue(&self, proxy: ProxyId) -> Result<Identity, Fault> {
        let key = KeyPair::generate().map_err(failed)?;
        let mut params = CertificateParams::new([host_name(proxy)]).map_err(failed)?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let certificate = params.signed_by(&key, &self.issuer).map_err(failed)?.der().clone();
        Ok(Identity { authority: self.issuer.der().clone(), certificate, key: key.serialize_der().into() })
    }
}

impl Identity {
    pub(super) fn tls(&self) -> Result<(ServerConfig, ClientConfig), Fault> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut roots = RootCertStore::empty();
        roots.add(self.authority.clone()).map_err(failed)?;
        let roots = Arc::new(roots);
        let (chain, key) = (vec![self.certificate.clone()], PrivateKeyDer::from(self.key.clone_key()));

        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(failed)?
            .with_client_cert_verifier(verifier.map_err(failed)?)
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(failed)?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(failed)?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)
            .map_err(failed)?;
        server.alpn_protocols = vec![PROTOCOL.to_vec()];
        client.alpn_protocols = vec![PROTOCOL.to_vec()];
        Ok((server, client))
    }

    /// Lets a test present a stranger's certificate while still trusting the real authority.
    #[cfg(test)]
    pub(super) fn trusting(self, other: &Identity) -> Identity {
        Identity { authority: other.authority.clone(), ..self }
    }
}
