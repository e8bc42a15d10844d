//! The settings for `--proxy` and its filters, the default tenant, trusted proxies and CORS.

use std::{
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    path::Path,
};

use http::Uri;
use ipnet::IpNet;
use oribi_control::{FilterSource, PROXY_NAME, ProxyFilter, ProxyFilterSettings};
use oribi_input::addresses::check_origin;
use serde_json::Value;

use super::tenant_id;
use crate::{
    error::{Error, Result, file_error},
    variables,
};

#[derive(clap::Args)]
#[command(next_help_heading = "Services")]
pub struct Proxy {
    /// The URL of one HTTP service to put behind the gateway, with no other setup. It is served in a
    /// tenant named `default`.
    #[arg(long, value_name = "URL")]
    proxy: Option<String>,
    /// A filter to run in front of the service of --proxy: a .wasm file, or the name of a bundled or
    /// registered filter. It gets the grants that it declares. After `=`, name a TOML or JSON file to
    /// give its `config`, further `grants`, `limits` and `level`. May be repeated.
    #[arg(long, value_name = "FILE-OR-NAME[=SETTINGS]", value_delimiter = ',')]
    filter: Vec<String>,
    /// The tenant that serves requests which do not identify a tenant.
    /// [default: `default` with --proxy, else supertenant]
    #[arg(long, value_name = "ID", value_parser = tenant_id)]
    default_tenant: Option<String>,
    /// A comma-separated list of the IP addresses and CIDR ranges of the proxies in front of the gateway.
    /// X-Forwarded-* headers are trusted only if they come from these.
    #[arg(long, value_name = "RANGES", value_delimiter = ',', value_parser = range)]
    trusted_proxies: Vec<Range>,
    /// A comma-separated list of the web origins whose pages may call FOLIO modules (CORS), or * for all.
    /// It does not apply to HTTP services, each of which has its own `cors` setting.
    #[arg(long, value_name = "ORIGINS", value_delimiter = ',', default_value = "*")]
    cors_origins: Vec<String>,
}

/// One item of `--trusted-proxies`. An empty item is `None`, so that the list may be empty or end in a
/// comma.
#[derive(Clone)]
struct Range(Option<IpNet>);

fn range(text: &str) -> Result<Range, String> {
    let text = text.trim();
    match text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) {
        _ if text.is_empty() => Ok(Range(None)),
        Ok(range) if range.addr().to_canonical() != range.addr() => {
            Err("it would never match. Write an IPv4 range as IPv4".into())
        }
        Ok(range) if range != range.trunc() => Err(format!(
            "it has host bits set, and means all of {}. Write that, or {} for one address",
            range.trunc(),
            range.addr()
        )),
        Ok(range) => Ok(Range(Some(range))),
        Err(_) => Err("it is neither an address nor a CIDR range".into()),
    }
}

fn listed(items: &[String]) -> impl Iterator<Item = &str> {
    items.iter().map(|item| item.trim()).filter(|item| !item.is_empty())
}

impl Proxy {
    pub fn default_tenant(&self) -> Option<&str> {
        let chosen = self.default_tenant.as_deref().filter(|id| !id.is_empty());
        chosen.or(self.url().map(|_| PROXY_NAME))
    }

    fn url(&self) -> Option<&str> {
        self.proxy.as_deref().map(str::trim).filter(|url| !url.is_empty())
    }

    pub fn trusted_proxies(&self) -> Vec<IpNet> {
        self.trusted_proxies.iter().filter_map(|range| range.0).collect()
    }

    /// Returns `None` if every origin is allowed.
    pub fn cors_origins(&self) -> Result<Option<Vec<String>>> {
        let origins = Vec::from_iter(listed(&self.cors_origins).map(String::from));
        if origins == ["*"] {
            return Ok(None);
        }
        let checked = origins.iter().try_for_each(|origin| check_origin(origin));
        checked.map_err(|error| Error::Usage(format!("--cors-origins: {error}")))?;
        Ok(Some(origins))
    }

    /// Returns the URL of `--proxy` and the filters of `--filter`. `own` has the addresses on which the
    /// gateway listens, so that it can refuse to proxy to itself.
    pub fn prepare(&self, own: &[SocketAddr]) -> Result<Option<(&str, Vec<ProxyFilter>)>> {
        let filters = listed(&self.filter).map(filter).collect::<Result<Vec<_>>>()?;
        match self.url() {
            Some(url) if resolves_to_any(url, own) => {
                Err(Error::Usage("--proxy: that is the gateway's own address".into()))
            }
            Some(url) => Ok(Some((url, filters))),
            None if filters.is_empty() => Ok(None),
            None => Err(Error::Usage(
                "--filter needs --proxy. For a tenant's filter, see `oribi filter enable`".into(),
            )),
        }
    }
}

fn resolves_to_any(url: &str, own: &[SocketAddr]) -> bool {
    let resolve = || {
        let url: Uri = url.parse().ok()?;
        let port = oribi_gateway::upstream::port(&url);
        (url.host()?.trim_matches(['[', ']']), port).to_socket_addrs().ok()
    };
    let targets = Vec::from_iter(resolve().into_iter().flatten());
    own.iter().any(|own| {
        let takes = |ip: IpAddr| ip == own.ip() || (own.ip().is_unspecified() && ip.is_loopback());
        targets.iter().any(|target| target.port() == own.port() && takes(target.ip()))
    })
}

/// Parses one item of `--filter`, which is `FILE-OR-NAME[=SETTINGS]`.
fn filter(text: &str) -> Result<ProxyFilter> {
    let (name, settings) = match text.split_once('=').filter(|_| !Path::new(text).is_file()) {
        Some((name, file)) => (name, read_settings(Path::new(file))?),
        None => (text, ProxyFilterSettings::default()),
    };
    let is_file = name.contains('/') || name.ends_with(".wasm") || Path::new(name).is_file();
    let source =
        if is_file { FilterSource::File(name.into()) } else { FilterSource::Name(name.into()) };
    Ok(ProxyFilter { source, settings })
}

fn read_settings(file: &Path) -> Result<ProxyFilterSettings> {
    let mut settings: Value = oribi_input::read_file(file).map_err(file_error(file))?;
    variables::expand_all(&mut settings).map_err(file_error(file))?;
    oribi_input::from_value(&settings).map_err(file_error(file))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trusted_address_is_a_range_of_one() {
        assert_eq!(range(" 192.0.2.7").unwrap().0, Some("192.0.2.7/32".parse().unwrap()));
    }

    #[test]
    fn a_range_with_host_bits_is_refused() {
        let cause = range("192.0.2.7/24").err().unwrap();
        assert!(cause.contains("means all of 192.0.2.0/24"), "{cause}");
    }

    #[test]
    fn an_ipv4_address_in_ipv6_form_is_refused() {
        let cause = range("::ffff:192.0.2.7").err().unwrap();
        assert!(cause.contains("Write an IPv4 range as IPv4"), "{cause}");
    }
}
