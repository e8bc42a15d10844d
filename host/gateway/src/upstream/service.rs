//! The instances of a service, with the version of HTTP and the TLS settings that it has chosen.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use oribi_catalog::{HttpVersion, InvalidService, Service};

use super::{Endpoint, tls};

/// Numbers each set of TLS settings, so that no service gets a connection that another has opened
/// with its own roots or client certificate.
static TLS_SETTINGS_MADE: AtomicU64 = AtomicU64::new(0);

/// The instances that `urls` lists.
pub fn instances_of(service: &Service) -> Result<Vec<Arc<Endpoint>>, InvalidService> {
    let tls = service.tls.as_ref().map(tls::config_for).transpose()?.map(Arc::new);
    let tls_number = tls.as_ref().map(|_| TLS_SETTINGS_MADE.fetch_add(1, Relaxed));
    let instance = |(index, url): (usize, &String)| {
        let plain: Endpoint =
            url.parse().map_err(|error| InvalidService::new(format!("urls[{index}]"), error))?;
        let pool_key = tls_number.map(|number| format!("{} {number}", plain.pool_key).into());
        Ok(Arc::new(Endpoint {
            pool_key: pool_key.unwrap_or_else(|| plain.pool_key.clone()),
            tls: tls.clone(),
            speaks_http2: service.protocol == Some(HttpVersion::Http2),
            ..plain
        }))
    };
    service.urls.iter().enumerate().map(instance).collect()
}
