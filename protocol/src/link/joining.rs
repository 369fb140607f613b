//! The token with which a proxy or an agent joins. It pins the server's authority, so its secret is told to no other server.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};

use super::identity::{failed, provider, roots};
use crate::{Digest, Fault};

const PREFIX: &str = "cw1_";

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct JoinToken {
    pub authority: Digest,
    pub secret: [u8; 16],
}

impl fmt::Display for JoinToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{}", URL_SAFE_NO_PAD.encode([&self.authority.0[..], &self.secret].concat()))
    }
}

impl FromStr for JoinToken {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = text.trim().strip_prefix(PREFIX).and_then(|rest| URL_SAFE_NO_PAD.decode(rest).ok());
        let parts = bytes.as_deref().and_then(|bytes| bytes.split_first_chunk::<32>());
        let token =
            parts.and_then(|(pin, secret)| Some(Self { authority: Digest(*pin), secret: secret.try_into().ok()? }));
        token.ok_or_else(|| format!("that is not a whole join token, which is {PREFIX} and 64 more characters"))
    }
}

/// All that an agent needs to join a share, as one address that also opens a page of instructions.
#[derive(Clone, PartialEq, Eq)]
pub struct AgentLink {
    /// The dashboard's, such as `https://sync.example.org`.
    pub origin: String,
    /// The server's UDP port on the same host.
    pub port: u16,
    pub token: JoinToken,
}

impl fmt::Display for AgentLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/agent/{}/{}", self.origin, self.port, self.token)
    }
}

impl FromStr for AgentLink {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.trim().trim_end_matches('/').rsplit_once("/agent/");
        let link = parts.and_then(|(origin, rest)| {
            let (port, token) = rest.split_once('/')?;
            Some(Self { origin: origin.into(), port: port.parse().ok()?, token: token.parse().ok()? })
        });
        link.ok_or_else(|| "that is not a whole link for an agent; copy it again from the share's page".into())
    }
}

impl JoinToken {
    pub(super) fn dialling(&self) -> Result<ClientConfig, Fault> {
        let builder =
            ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&rustls::version::TLS13]);
        let verifier = Arc::new(Pinned(self.authority));
        Ok(builder.map_err(failed)?.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth())
    }

    pub(super) fn authority_among<'a>(&self, chain: &'a [CertificateDer<'a>]) -> Option<&'a CertificateDer<'a>> {
        Pinned(self.authority).find(chain)
    }
}

/// The usual checks, against the one authority of the server's chain that has the right fingerprint.
#[derive(Debug)]
struct Pinned(Digest);

impl Pinned {
    fn find<'a>(&self, chain: &'a [CertificateDer<'a>]) -> Option<&'a CertificateDer<'a>> {
        chain.iter().find(|certificate| Digest::of(certificate) == self.0)
    }
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let authority = self.find(chain).ok_or(CertificateError::UnknownIssuer)?;
        let verifier = WebPkiServerVerifier::builder_with_provider(roots(authority)?, provider()).build();
        verifier.map_err(|error| Error::General(error.to_string()))?.verify_server_cert(
            certificate,
            &[],
            name,
            ocsp,
            now,
        )
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(Error::General("QUIC has no TLS 1.2".into()))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        rustls::crypto::verify_tls13_signature(
            message,
            certificate,
            signed,
            &provider().signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}
