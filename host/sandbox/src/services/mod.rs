//! What the sandbox needs from whoever embeds it: the gateway, or the harness.

pub(crate) mod outbound;
mod peers;

use std::{
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use async_trait::async_trait;
use ipnet::IpNet;
use oribi_catalog::ModuleId;
use oribi_store::Store;

pub use self::peers::{Eviction, Peers};
use crate::{Error, Keys, Level};

pub struct Services {
    /// The gateway's own URL.
    pub url: String,
    /// The peers whose `X-Forwarded-For` is trusted.
    pub trusted_proxies: Vec<IpNet>,
    pub store: Store,
    pub keys: Keys,
    pub secrets: Arc<dyn Secrets>,
    pub peers: Peers,
    pub clock: Arc<dyn Clock>,
    pub sink: Arc<dyn Sink>,
}

/// Where tenants' secrets are kept.
#[async_trait]
pub trait Secrets: Send + Sync {
    async fn get(&self, tenant: &str, name: &str) -> Result<Option<String>, Error>;
}

pub struct NoSecrets;

#[async_trait]
impl Secrets for NoSecrets {
    async fn get(&self, _: &str, _: &str) -> Result<Option<String>, Error> {
        Ok(None)
    }
}

pub trait Clock: Send + Sync {
    /// Milliseconds since 1970.
    fn now_ms(&self) -> u64;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn now_ms(&self) -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
    }
}

/// Receives filters' log and access-log lines. The sandbox has ensured that they hold no control
/// characters.
pub trait Sink: Send + Sync {
    fn log(&self, tenant: &str, filter: &ModuleId, level: Level, message: &str);
    fn access(&self, line: &str);

    fn dropped_access_lines(&self) -> u64 {
        0
    }
}
