//! Which servers to trust: the system's roots (or `SSL_CERT_FILE`'s), and the user's own.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use rustls_platform_verifier::Verifier;

use crate::{ErrorClass, NetError, Result};

pub(crate) fn config(ca_cert: Option<&Path>) -> Result<ClientConfig> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but is the quickest provider to build"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let extra = ca_cert.map(read_certificates).transpose()?.unwrap_or_default();
    let trust = Trust { provider: provider.clone(), extra, platform: OnceLock::new() };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| NetError::new(ErrorClass::Failed, format!("cannot set up TLS: {error}")))?;
    Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(trust)).with_no_client_auth())
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let pem = std::fs::read(path).map_err(|error| NetError::file("read", path, &error))?;
    let usable =
        |certificate: &CertificateDer| rustls::RootCertStore::empty().add(certificate.clone()).is_ok();
    match CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() && certificates.iter().all(usable) => Ok(certificates),
        _ => Err(NetError::new(ErrorClass::Usage, format!("{} is not a PEM certificate", path.display()))
            .with_hint("--ca-cert takes a file of \"BEGIN CERTIFICATE\" blocks")),
    }
}

/// The platform's verifier, loaded at the first handshake so that plain HTTP does not pay for it.
#[derive(Debug)]
struct Trust {
    provider: Arc<CryptoProvider>,
    extra: Vec<CertificateDer<'static>>,
    platform: OnceLock<Result<Verifier, Error>>,
}

impl Trust {
    fn is_named(&self, leaf: &CertificateDer<'_>) -> bool {
        let in_file =
            |path| CertificateDer::pem_file_iter(path).is_ok_and(|all| all.flatten().any(|one| one == *leaf));
        self.extra.contains(leaf) || std::env::var_os("SSL_CERT_FILE").is_some_and(in_file)
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let load = || Verifier::new_with_extra_roots(self.extra.clone(), self.provider.clone());
        let platform = self.platform.get_or_init(load).as_ref().map_err(Clone::clone)?;
        match platform.verify_server_cert(leaf, chain, name, ocsp, now) {
            // `openssl req -x509` marks a self-signed certificate as an authority, which webpki refuses
            // from a server, after it has checked the dates. The user named this very certificate.
            Err(Error::InvalidCertificate(CertificateError::Other(why)))
                if format!("{why:?}").contains("CaUsedAsEndEntity") && self.is_named(leaf) =>
            {
                rustls::client::verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signature, &self.provider.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, leaf, signature, &self.provider.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
