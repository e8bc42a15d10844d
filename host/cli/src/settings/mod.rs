//! The settings of `oribi serve`. Each is a flag, an `ORIBI_*` variable and a key of `--config`.

pub mod config_file;
pub mod eureka;
pub mod location;
pub mod module_addresses;
pub mod proxy;
pub mod secret;
pub mod traffic;

use std::{
    net::SocketAddr,
    num::NonZeroUsize,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::{CommandFactory, FromArgMatches, Parser, builder::BoolishValueParser, value_parser};
use oribi_control::{AddressSettings, DeploySettings, DockerRegistry, TimerSettings, TrustedKeys};
use oribi_gateway::upstream::Endpoint;
use oribi_sandbox::Keys;
use tracing::level_filters::LevelFilter;

use self::{
    eureka::Eureka,
    location::Location,
    module_addresses::ModuleAddresses,
    proxy::Proxy,
    secret::Secret,
    traffic::{Limits, Listening, Traces},
};
use crate::{
    error::{Error, Result},
    listen::BoundSocket,
};

/// How many ports launched modules get unless `--port-end` says otherwise.
const DEFAULT_PORT_COUNT: u16 = 10;

#[derive(Parser)]
#[command(mut_args = as_setting)]
pub struct Settings {
    /// A TOML file of settings, whose keys are the names of these flags. Flags and environment variables
    /// take priority over the file.
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The address and port on which the gateway accepts clients' requests.
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9130", value_parser = address)]
    pub listen: SocketAddr,
    #[command(flatten)]
    pub location: Location,
    /// The folder that the gateway watches for filters. It registers each .wasm file there, so that
    /// tenants can enable it.
    #[arg(long, value_name = "FOLDER", default_value = "./filters")]
    pub filters: PathBuf,
    /// The number of threads that serve requests. [default: one for each core]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u16).range(1..=1024))]
    workers: Option<u16>,
    /// The URL at which FOLIO modules reach the gateway to call other modules. They receive it in the
    /// header X-Okapi-Url. [default: the listening address]
    #[arg(long)]
    url: Option<String>,
    /// Development mode: let a rebuilt filter replace the registered one of the same version, also for
    /// tenants that are running it.
    #[arg(long)]
    pub dev: bool,
    /// The least severe level of log message to write to stderr: off, error, warn, info, debug or trace.
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: LevelFilter,
    /// Add the header X-Okapi-Trace to responses, which tells clients which modules were called.
    #[arg(long)]
    trace_headers: bool,

    /// The secret key with which the gateway signs and verifies its tokens. Only the first 32 bytes
    /// count. To accept the tokens of FOLIO's mod-authtoken, use its jwt.signing.key.
    /// [default: generated, and kept in the store]
    #[arg(
        long,
        value_name = "KEY",
        help_heading = "Access",
        hide_env_values = true,
        value_parser = Secret::Exact
    )]
    signing_key: Option<String>,
    /// The previous value of --signing-key. Tokens that were signed with it are still accepted, so the
    /// key can be rotated without ending sessions.
    #[arg(
        long,
        value_name = "KEY",
        help_heading = "Access",
        hide_env_values = true,
        value_parser = Secret::Exact
    )]
    former_signing_key: Option<String>,
    /// A secret bearer token that gives full access to the admin API. Once it is set, the admin API no
    /// longer serves anonymous callers.
    #[arg(
        long,
        value_name = "TOKEN",
        help_heading = "Access",
        hide_env_values = true,
        value_parser = Secret::Token
    )]
    admin_token: Option<String>,
    /// Allow the admin API to serve anonymous callers on an address other than loopback. Without this
    /// setting, the gateway refuses to start in that state.
    #[arg(long, help_heading = "Access")]
    pub open_admin: bool,
    /// A comma-separated list of tenants whose users may administer the gateway if they hold the admin
    /// permissions. The built-in tenant `supertenant` always counts.
    #[arg(
        long,
        value_name = "TENANTS",
        help_heading = "Access",
        value_delimiter = ',',
        value_parser = tenant_id
    )]
    admin_tenants: Vec<String>,
    /// A comma-separated list of PEM files with public keys (ECDSA P-256 or RSA). If any is given, the
    /// gateway loads a filter only if one of these keys has signed it. Bundled filters need no signature.
    #[arg(long, value_name = "FILE,...", help_heading = "Access", value_delimiter = ',')]
    trusted_keys: Vec<String>,
    /// Accept one tenant's tokens in another tenant, by the rule of mod-authtoken's
    /// allow.cross.tenant.requests. It applies only to tenants that are in no declared consortium.
    #[arg(long, help_heading = "Access")]
    allow_cross_tenant_requests: bool,

    /// The number of wrong passwords in a row that deactivates a user of the built-in directory
    /// (oribi-directory). With 0, no user is deactivated.
    #[arg(long, value_name = "COUNT", help_heading = "Login", default_value_t = 5)]
    login_fail_attempts: u32,
    /// How long a user must go without a wrong password before the count for --login-fail-attempts starts
    /// again.
    #[arg(long, value_name = "MINUTES", help_heading = "Login", default_value_t = 10)]
    login_fail_timeout: u32,
    /// The SameSite attribute of the login cookies, which decides whether browsers send them with
    /// requests from other sites. Use `none` only if the front end is on another site than the gateway.
    #[arg(
        long,
        value_name = "POLICY",
        help_heading = "Login",
        default_value = "lax",
        ignore_case = true
    )]
    login_cookie_samesite: SameSite,

    /// The longest random delay that is added to each wait of a module's timer, so that timers do not all
    /// fire at once. The delay never exceeds a tenth of the wait.
    #[arg(long, value_name = "MILLISECONDS", help_heading = "Timers", default_value_t = 30_000)]
    timer_wait_extra: u32,
    /// Start a timer's next wait only when its call has ended, so that its calls never overlap. With
    /// false, the wait starts when the call starts.
    #[arg(long, help_heading = "Timers", default_value_t = true)]
    timer_wait_sync: bool,

    /// Let the admin API launch modules, as processes on this machine or as Docker containers.
    #[arg(long, help_heading = "Deployment")]
    allow_deploy: bool,
    /// This node's id and host name. It is the host in the URLs of launched modules, and in the gateway's
    /// own URL if the gateway listens on all addresses.
    #[arg(long, help_heading = "Deployment", default_value = "localhost")]
    pub host: String,
    /// An alias for this node, which deployment requests may use in place of the node's id (--host).
    #[arg(long, value_name = "NAME", help_heading = "Deployment")]
    node_name: Option<String>,
    /// The first port of the range from which launched modules get their ports.
    /// [default: the one after the listening port]
    #[arg(
        long,
        value_name = "PORT",
        help_heading = "Deployment",
        value_parser = value_parser!(u16).range(1..)
    )]
    port_start: Option<u16>,
    /// The end of the range from which launched modules get their ports. This port itself is not used.
    /// [default: --port-start plus 10]
    #[arg(long, value_name = "PORT", help_heading = "Deployment")]
    port_end: Option<u16>,
    /// How many times the gateway retries connecting to a module that it has launched, before the launch
    /// counts as failed. [default: the descriptor's waitIterations, or 60]
    #[arg(long, value_name = "COUNT", help_heading = "Deployment")]
    deploy_wait_iterations: Option<u32>,
    /// The URL of the Docker engine that runs the modules which are launched as containers.
    #[arg(
        long,
        value_name = "URL",
        help_heading = "Deployment",
        default_value = "unix:///var/run/docker.sock"
    )]
    docker_url: String,
    /// The registries from which modules' Docker images are pulled: a JSON array in the format of Okapi's
    /// dockerRegistries. Each entry may have a `registry`, a `username` and a `password`.
    #[arg(
        long,
        value_name = "JSON",
        help_heading = "Deployment",
        default_value = "[{}]",
        hide_env_values = true
    )]
    docker_registries: String,
    /// The host at which the gateway reaches the published ports of the containers that it launches.
    /// [default: --host]
    #[arg(long, value_name = "HOST", help_heading = "Deployment")]
    container_host: Option<String>,

    #[command(flatten)]
    pub proxy: Proxy,
    #[command(flatten)]
    pub listening: Listening,
    #[command(flatten)]
    pub module_addresses: ModuleAddresses,
    #[command(flatten)]
    pub eureka: Eureka,
    #[command(flatten)]
    pub limits: Limits,
    #[command(flatten)]
    pub traces: Traces,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum SameSite {
    Strict,
    Lax,
    None,
}

/// Gives a flag its `ORIBI_*` environment variable, and lets a boolean flag take a value, as in
/// `--dev=false` or `ORIBI_DEV=1`.
pub fn as_setting(flag: clap::Arg) -> clap::Arg {
    let variable = format!("ORIBI_{}", flag.get_id().as_str().to_uppercase());
    let flag = flag.env(variable);
    if flag.get_action().takes_values() {
        return flag;
    }
    let default = flag.get_default_values().first().cloned().unwrap_or("false".into());
    let switch = flag
        .action(clap::ArgAction::Set)
        .num_args(0..=1)
        .require_equals(true)
        .value_name("BOOL")
        .hide_possible_values(true);
    switch
        .default_value(default)
        .default_missing_value("true")
        .value_parser(BoolishValueParser::new())
}

/// Resolves `HOST:PORT` to one socket address, preferring IPv4.
pub fn address(text: &str) -> std::io::Result<SocketAddr> {
    let addresses: Vec<_> = std::net::ToSocketAddrs::to_socket_addrs(text)?.collect();
    addresses
        .iter()
        .find(|address| address.is_ipv4())
        .or(addresses.first())
        .copied()
        .ok_or(std::io::ErrorKind::NotFound.into())
}

/// Parses a tenant id. An empty one is accepted, so that a list may be empty or end in a comma.
fn tenant_id(text: &str) -> Result<String, &'static str> {
    let id = text.trim();
    let is_usable = id.is_empty() || oribi_catalog::is_tenant_id(id);
    is_usable.then(|| id.into()).ok_or("a tenant's id has only letters, digits, `_`, `-` and `.`")
}

impl Settings {
    /// The demo's settings: the defaults, ignoring environment variables, with all files kept in
    /// `folder`.
    pub fn for_demo(listen: SocketAddr, folder: &Path, signing_key: &str) -> Result<Self> {
        let without_variables = Self::command().mut_args(|flag| flag.env(None));
        let defaults = without_variables
            .try_get_matches_from(["serve"])
            .and_then(|matches| Self::from_arg_matches(&matches));
        let defaults = defaults.map_err(|error| Error::Demo(error.to_string()))?;
        Ok(Self {
            listen,
            location: Location { data: folder.into(), ..Location::default() },
            filters: folder.join("filters"),
            signing_key: Some(signing_key.into()),
            ..defaults
        })
    }

    pub fn workers(&self) -> NonZeroUsize {
        let chosen = self.workers.and_then(|count| NonZeroUsize::new(count.into()));
        chosen.or(std::thread::available_parallelism().ok()).unwrap_or(NonZeroUsize::MIN)
    }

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
