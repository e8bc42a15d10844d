//! The server's certificate, which is read again when its files change.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use arc_swap::ArcSwap;
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

const POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("{file}: {1}", file = .0.display())]
    Unreadable(PathBuf, io::Error),
    #[error("{file}: it holds no {1} in PEM form", file = .0.display())]
    NoPem(PathBuf, &'static str),
    #[error("the certificate and its key cannot be used: {0}")]
    Unusable(#[from] rustls::Error),
}

pub struct Tls {
    /// The paths of the certificate chain and of the private key.
    files: [PathBuf; 2],
    config: ArcSwap<ServerConfig>,
}

fn read(file: &Path) -> Result<Vec<u8>, TlsError> {
    let bytes = fs::read(file).map_err(|error| TlsError::Unreadable(file.into(), error))?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).into())
}

fn configure([chain_file, key_file]: &[PathBuf; 2]) -> Result<ServerConfig, TlsError> {
    let chain = CertificateDer::pem_slice_iter(&read(chain_file)?).collect::<Result<Vec<_>, _>>();
    let chain = chain
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| TlsError::NoPem(chain_file.clone(), "certificate"))?;
    let key = PrivateKeyDer::from_pem_slice(&read(key_file)?)
        .map_err(|_| TlsError::NoPem(key_file.clone(), "private key"))?;
    let mut config =
        ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(config)
}

impl Tls {
    /// Loads the files and starts watching them. While the certificate and key do not match, the old
    /// pair stays in use.
    pub fn load(chain: PathBuf, key: PathBuf) -> Result<Arc<Self>, TlsError> {
        let files = [chain, key];
        let seen = contents(&files);
        let tls = Arc::new(Self { config: ArcSwap::from_pointee(configure(&files)?), files });
        tokio::spawn(tls.clone().watch(seen));
        Ok(tls)
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.config.load_full().into()
    }

    async fn watch(self: Arc<Self>, mut seen: [Option<Vec<u8>>; 2]) {
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let now = contents(&self.files);
            if now == seen {
                continue;
            }
            seen = now;
            match configure(&self.files) {
                Ok(config) => {
                    self.config.store(config.into());
                    tracing::info!("using a new TLS certificate");
                }
                Err(error) => tracing::warn!("keeping the old TLS certificate: {error}"),
            }
        }
    }
}

/// Changes are detected by content, since modification times say nothing when a symlink is repointed.
fn contents(files: &[PathBuf; 2]) -> [Option<Vec<u8>>; 2] {
    files.each_ref().map(|file| fs::read(file).ok())
}
