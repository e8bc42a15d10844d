//! Which certificates of a backend are trusted, and which one the gateway shows.

use std::sync::{Arc, LazyLock};

use oribi_catalog::{InvalidService, UpstreamTls};
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, Error, RootCertStore,
    SignatureScheme,
    client::{
        WantsClientCert, WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};

type BuilderWithRoots = ConfigBuilder<ClientConfig, WantsClientCert>;

/// Trusts the system's certificates, or those of `SSL_CERT_FILE` and `SSL_CERT_DIR`. They are loaded
/// on first use, since reading them is slow and most gateways never need them.
static WITH_SYSTEM_ROOTS: LazyLock<Result<BuilderWithRoots, String>> = LazyLock::new(|| {
    let found = rustls_native_certs::load_native_certs();
    let cause = found.errors.first().map(|error| format!(": {error}")).unwrap_or_default();
    with_roots(found.certs).ok_or_else(|| format!("no trusted certificate was found{cause}"))
});

/// The settings for a backend that has none of its own.
pub(super) fn default_config() -> Result<Arc<ClientConfig>, String> {
    static DEFAULT: LazyLock<Result<Arc<ClientConfig>, String>> =
        LazyLock::new(|| Ok(WITH_SYSTEM_ROOTS.clone()?.with_no_client_auth().into()));
    DEFAULT.clone()
}

pub(super) fn config_for(settings: &UpstreamTls) -> Result<ClientConfig, InvalidService> {
    let with_roots = match &settings.roots {
        Some(pem) => with_roots(certificates("tls.roots", pem)?).ok_or("has no usable root".into()),
        None => WITH_SYSTEM_ROOTS.clone(),
    };
    let with_roots = with_roots.map_err(|cause| InvalidService::new("tls.roots", cause))?;
    let Some((chain, key)) = settings.certificate.as_ref().zip(settings.key.as_ref()) else {
        return Ok(with_roots.with_no_client_auth());
    };
    let chain = certificates("tls.certificate", chain)?;
    let key = PrivateKeyDer::from_pem_slice(without_bom(key)).map_err(|_| {
        InvalidService::new("tls.key", "holds no private key in PEM form that is not encrypted")
    })?;
    with_roots.with_client_auth_cert(chain, key).map_err(|error| {
        InvalidService::new("tls.key", format_args!("does not go with the certificate: {error}"))
    })
}

/// Some editors start a file with a byte-order mark.
fn without_bom(pem: &str) -> &[u8] {
    pem.trim_start_matches('\u{feff}').as_bytes()
}

fn certificates(field: &str, pem: &str) -> Result<Vec<CertificateDer<'static>>, InvalidService> {
    let all = CertificateDer::pem_slice_iter(without_bom(pem)).collect::<Result<Vec<_>, _>>();
    let all = all.ok().filter(|all| !all.is_empty());
    all.ok_or_else(|| InvalidService::new(field, "holds no certificate in PEM form"))
}

/// Returns `None` if none of the certificates can be used.
fn with_roots(listed: Vec<CertificateDer<'static>>) -> Option<BuilderWithRoots> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(listed.iter().cloned());
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let by_issuer = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone());
    let verifier = Arc::new(Verifier { by_issuer: by_issuer.build().ok()?, listed });
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    Some(builder.ok()?.dangerous().with_custom_certificate_verifier(verifier))
}

/// Adds one rule to the usual checks: a certificate that is itself listed needs no trusted issuer,
/// and may be marked as an authority, as `openssl req -x509` marks it.
#[derive(Debug)]
struct Verifier {
    by_issuer: Arc<WebPkiServerVerifier>,
    listed: Vec<CertificateDer<'static>>,
}

/// webpki reports these only after it has found the certificate's dates to be right.
fn is_about_issuer(error: &CertificateError) -> bool {
    match error {
        CertificateError::UnknownIssuer => true,
        CertificateError::Other(other) => {
            matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
        }
        _ => false,
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.by_issuer.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            Err(Error::InvalidCertificate(error))
                if is_about_issuer(&error) && self.listed.contains(certificate) =>
            {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_issuer.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.by_issuer.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.by_issuer.supported_verify_schemes()
    }
}
