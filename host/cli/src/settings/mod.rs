//! The settings of `oribi serve`. Each is a flag, an `ORIBI_*` variable and a key of `--config`.

pub mod config_file;
mod convert;
pub mod eureka;
pub mod location;
pub mod module_addresses;
pub mod proxy;
pub mod reference;
pub mod secret;
pub mod traffic;

use std::{
    net::SocketAddr,
    num::NonZeroUsize,
    path::{Path, PathBuf},
};

use clap::{CommandFactory, FromArgMatches, Parser, builder::BoolishValueParser, value_parser};
use tracing::level_filters::LevelFilter;

use self::{
    eureka::Eureka,
    location::Location,
    module_addresses::ModuleAddresses,
    proxy::Proxy,
    secret::Secret,
    traffic::{Limits, Listening, Traces},
};
use crate::error::{Error, Result};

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
}
