//! The settings of the data path.

use std::{num::NonZeroU32, time::Duration};

use http::HeaderValue;
use ipnet::IpNet;

/// The gateway's settings, which are fixed for the life of the process.
pub struct Settings {
    /// Sent as `X-Okapi-Url`.
    pub url: HeaderValue,
    /// Whether every listener that serves the admin API is on loopback.
    pub listens_on_loopback: bool,
    /// The admin API has a listener of its own, and is not served on the others.
    pub has_admin_listener: bool,
    /// The tenant of a request that names none, in place of `supertenant`.
    pub default_tenant: Option<String>,
    /// The peers whose forwarding headers count.
    pub trusted_proxies: Vec<IpNet>,
    /// The origins whose pages may call modules. Without a list, all may.
    pub cors_origins: Option<Vec<String>>,
    pub admin_token: Option<String>,
    pub open_admin: bool,
    pub admin_tenants: Vec<String>,
    /// mod-authtoken's rule for tenants that are in no declared consortium.
    pub allow_cross_tenant_requests: bool,
    /// Whether Eureka's managers define the tenants. A request that names no tenant is then treated as
    /// Eureka's too.
    pub follows_eureka: bool,
    pub trace_headers: bool,
    pub max_connections: usize,
    pub max_requests: u32,
    pub tenant_concurrency: NonZeroU32,
    pub tenant_rate: NonZeroU32,
    pub max_call_depth: usize,
    pub max_line_bytes: usize,
    pub max_header_bytes: usize,
    /// The size limit of a body that is buffered: an admin request's, or one for a routing type that
    /// buffers.
    pub max_buffered_bytes: usize,
    pub head_timeout: Duration,
    pub body_timeout: Duration,
    pub drain_delay: Duration,
    pub drain_timeout: Duration,
    pub upstream_timeout: Duration,
    pub system_call_timeout: Duration,
}
