//! Converts the parsed flags into the settings of the control plane, the gateway and the directory.

use std::{path::Path, time::Duration};

use oribi_control::{AddressSettings, DeploySettings, DockerRegistry, TimerSettings, TrustedKeys};
use oribi_gateway::upstream::Endpoint;
use oribi_sandbox::Keys;

use super::{SameSite, Settings};
use crate::{
    error::{Error, Result},
    listen::BoundSocket,
};

/// How many ports launched modules get unless `--port-end` says otherwise.
const DEFAULT_PORT_COUNT: u16 = 10;

impl Settings {
    /// Warns of a signing key that is too long or has white space around it, and refuses a former key
    /// that is in effect the same as the current one.
    fn check_signing_keys(&self) -> Result<()> {
        let keys =
            [("signing-key", &self.signing_key), ("former-signing-key", &self.former_signing_key)];
        for (flag, key) in keys {
            let Some(key) = key else { continue };
            if key.len() > Keys::BYTES {
                tracing::warn!(
                    "only the first {} bytes of --{flag} count, as in mod-authtoken, and it has {}",
                    Keys::BYTES,
                    key.len()
                );
            } else if key.trim() != key {
                tracing::warn!(
                    "--{flag} starts or ends with white space, such as a line break, which counts as part of the key"
                );
            }
        }
        match (&self.signing_key, &self.former_signing_key) {
            (Some(key), Some(former)) if Keys::bytes_of(key) == Keys::bytes_of(former) => {
                Err(Error::Usage(format!(
                    "--former-signing-key: it is the same key as --signing-key, since only the first {} bytes count",
                    Keys::BYTES
                )))
            }
            _ => Ok(()),
        }
    }

    /// Reads the files of `--trusted-keys`. An empty file name is an error, so that an unset shell
    /// variable cannot turn the signature check off.
    fn trusted_keys(&self) -> Result<TrustedKeys> {
        let mut keys = TrustedKeys::default();
        for file in &self.trusted_keys {
            let bad = |cause: String| Error::Usage(format!("--trusted-keys {file:?}: {cause}"));
            let pem = oribi_input::read_bytes(Path::new(file)).map_err(|it| bad(it.to_string()))?;
            keys.add(&pem).map_err(|cause| bad(cause.to_string()))?;
        }
        Ok(keys)
    }

    pub fn for_directory(&self) -> oribi_directory::Settings {
        oribi_directory::Settings {
            login_attempts: self.login_fail_attempts,
            login_attempts_time: Duration::from_mins(self.login_fail_timeout.into()),
            cookie_same_site: match self.login_cookie_samesite {
                SameSite::Strict => oribi_directory::SameSite::Strict,
                SameSite::Lax => oribi_directory::SameSite::Lax,
                SameSite::None => oribi_directory::SameSite::None,
            },
        }
    }

    /// Validates the settings and converts them for the control plane. `main` is the socket of
    /// `--listen`.
    pub fn for_control(
        &self,
        main: &BoundSocket,
        listens_on_loopback: bool,
        addresses: AddressSettings,
    ) -> Result<oribi_control::Settings> {
        let eureka = self.eureka.managers()?;
        self.check_signing_keys()?;
        let (bound, limits) = (main.address, &self.limits);
        let bad =
            |flag: &str, cause: &dyn std::fmt::Display| Error::Usage(format!("--{flag}: {cause}"));
        let own_url = if bound.ip().is_unspecified() {
            format!("{}://{}:{}", main.scheme(), self.host, bound.port())
        } else {
            main.url()
        };
        let url = self
            .url
            .as_ref()
            .unwrap_or(&own_url)
            .parse::<Endpoint>()
            .map_err(|error| bad("url", &error))?;
        let registries: Vec<DockerRegistry> = match self.docker_registries.as_str() {
            // An empty list in the settings file arrives as an empty comma list.
            "" => Vec::new(),
            json => oribi_input::from_json(json.as_bytes())
                .map_err(|error| bad("docker-registries", &error))?,
        };
        let port_start = self.port_start.unwrap_or(bound.port().saturating_add(1));
        Ok(oribi_control::Settings {
            gateway: oribi_gateway::Settings {
                url: url.to_string().parse().map_err(|error| bad("url", &error))?,
                listens_on_loopback,
                has_admin_listener: self.listening.admin_listen.is_some(),
                default_tenant: self.proxy.default_tenant().map(Into::into),
                trusted_proxies: self.proxy.trusted_proxies(),
                cors_origins: self.proxy.cors_origins()?,
                admin_token: self.admin_token.clone(),
                open_admin: self.open_admin,
                admin_tenants: self.admin_tenants.clone(),
                allow_cross_tenant_requests: self.allow_cross_tenant_requests,
                follows_eureka: eureka.is_some(),
                trace_headers: self.trace_headers,
                max_connections: limits.max_connections.get() as usize,
                max_requests: limits.max_requests.get(),
                tenant_concurrency: limits.tenant_concurrency,
                tenant_rate: limits.tenant_rate,
                max_call_depth: limits.max_call_depth,
                max_line_bytes: limits.max_line_bytes as usize,
                max_header_bytes: limits.max_header_bytes as usize,
                max_buffered_bytes: usize::from(limits.max_buffered_mb) << 20,
                head_timeout: limits.head_timeout,
                body_timeout: limits.body_timeout,
                drain_delay: self.listening.drain_delay,
                drain_timeout: self.listening.drain_timeout,
                upstream_timeout: limits.upstream_timeout,
                system_call_timeout: limits.system_call_timeout,
            },
            max_component_bytes: usize::from(limits.max_component_mb) << 20,
            compile_timeout: limits.compile_timeout,
            signing_key: self.signing_key.clone(),
            former_signing_key: self.former_signing_key.clone(),
            filters_folder: self.filters.clone(),
            dev: self.dev,
            addresses,
            eureka,
            keycloak: self.eureka.keycloak(),
            secrets: self.eureka.secrets()?.into(),
            trusted_keys: self.trusted_keys()?,
            timers: TimerSettings {
                wait_extra: Duration::from_millis(self.timer_wait_extra.into()),
                wait_sync: self.timer_wait_sync,
            },
            deploy: DeploySettings {
                is_allowed: self.allow_deploy,
                host: self.host.clone(),
                node_url: format!("http://{}:{}", self.host, bound.port()),
                node_name: self.node_name.clone(),
                ports: port_start
                    ..self.port_end.unwrap_or(port_start.saturating_add(DEFAULT_PORT_COUNT)),
                wait_iterations: self.deploy_wait_iterations,
                docker_url: self.docker_url.clone(),
                docker_registries: registries,
                container_host: self.container_host.clone(),
            },
        })
    }
}
