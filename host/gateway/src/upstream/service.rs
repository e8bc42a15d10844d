//! The instances of a service, with the version of HTTP and the TLS settings that it has chosen.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use foldhash::HashMap;
use oribi_catalog::{HttpVersion, InvalidService, ModuleId, Service};

use super::{Endpoint, tls};

/// Numbers each set of TLS settings, so that no service gets a connection that another has opened
/// with its own roots or client certificate.
static TLS_SETTINGS_MADE: AtomicU64 = AtomicU64::new(0);

pub(crate) fn key_of_group(module: &ModuleId, group: &str) -> String {
    format!("{module}/{group}")
}

/// The instances that `urls` lists, by the service's id, and those of each group, by that group's key.
pub fn instances_of(
    service: &Service,
) -> Result<HashMap<String, Vec<Arc<Endpoint>>>, InvalidService> {
    let id = Service::id_of(&service.name);
    let id = id.ok_or_else(|| InvalidService::new("name", "is no name for a service"))?;
    let tls = service.tls.as_ref().map(tls::config_for).transpose()?.map(Arc::new);
    let tls_number = tls.as_ref().map(|_| TLS_SETTINGS_MADE.fetch_add(1, Relaxed));
    let instance = |field: &str, (index, url): (usize, &String)| {
        let plain: Endpoint =
            url.parse().map_err(|error| InvalidService::new(format!("{field}[{index}]"), error))?;
        let pool_key = tls_number.map(|number| format!("{} {number}", plain.pool_key).into());
        Ok(Arc::new(Endpoint {
            pool_key: pool_key.unwrap_or_else(|| plain.pool_key.clone()),
            tls: tls.clone(),
            speaks_http2: service.protocol == Some(HttpVersion::Http2),
            ..plain
        }))
    };
    let all = |field: &str, urls: &[String]| -> Result<Vec<_>, InvalidService> {
        urls.iter().enumerate().map(|url| instance(field, url)).collect()
    };
    let mut instances = HashMap::from_iter([(id.to_string(), all("urls", &service.urls)?)]);
    for (group, urls) in &service.groups {
        instances.insert(key_of_group(&id, group), all(&format!("groups.{group}"), urls)?);
    }
    Ok(instances)
}
