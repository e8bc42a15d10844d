//! Reads a `postgres://` URL as libpq does. sqlx's own parser takes one host, and no empty one
//! after a user's name.

use std::net::IpAddr;

use percent_encoding::percent_decode_str;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use crate::StoreError;

const MAX_HOSTS: usize = 8;
/// The parameters that sqlx knows, besides `host` and `port`. It would log any other with its
/// value, which may be a secret.
const KNOWN_PARAMETERS: [&str; 16] = [
    "application_name",
    "dbname",
    "hostaddr",
    "options",
    "password",
    "ssl-ca",
    "ssl-cert",
    "ssl-key",
    "ssl-mode",
    "ssl-root-cert",
    "sslcert",
    "sslkey",
    "sslmode",
    "sslrootcert",
    "statement-cache-capacity",
    "user",
];
/// This replaces every error of sqlx's parser, since those may quote the password.
const MALFORMED: StoreError =
    StoreError::BadUrl("it must look like postgres://user:password@host/name");

/// The parts of a URL, decoded.
#[derive(Default)]
struct Parts {
    hosts: Vec<String>,
    ports: Vec<String>,
    parameters: Vec<(String, String)>,
}

/// Returns the options for each host of the URL, in its order.
pub(crate) fn parse(url: &str) -> Result<Vec<PgConnectOptions>, StoreError> {
    let Parts { hosts, ports, parameters } = split(url).ok_or(MALFORMED)?;
    if hosts.len() > MAX_HOSTS {
        return Err(StoreError::BadUrl("it may name at most 8 hosts"));
    }
    if ports.len() != 1 && ports.len() != hosts.len() {
        return Err(StoreError::BadUrl("it must give one port, or one for each host"));
    }
    if hosts.len() > 1 && has(&parameters, &["hostaddr"]) {
        return Err(StoreError::BadUrl("`hostaddr` cannot be used with several hosts"));
    }
    let options = |(host, port): (&String, &String)| {
        let address = [("host", host), ("port", port)];
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(address.into_iter().filter(|(_, value)| !value.is_empty()))
            .extend_pairs(&parameters)
            .finish();
        let options = format!("postgres://?{query}").parse().map_err(|_| MALFORMED)?;
        // PgBouncer refuses this startup parameter, and the store holds no floating-point numbers.
        Ok(with_default_tls(options, &parameters)
            .application_name("oribi")
            .extra_float_digits(None))
    };
    hosts.iter().zip(ports.iter().cycle()).map(options).collect()
}

fn has(parameters: &[(String, String)], names: &[&str]) -> bool {
    parameters.iter().any(|(name, _)| names.contains(&name.as_str()))
}

fn decode(text: &str) -> Option<String> {
    Some(percent_decode_str(text).decode_utf8().ok()?.into())
}

fn split(url: &str) -> Option<Parts> {
    let rest = url.strip_prefix("postgres://").or_else(|| url.strip_prefix("postgresql://"))?;
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (account, addresses) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = account.split_once(':').unwrap_or((account, ""));

    let mut parts = Parts::default();
    for address in addresses.split(',') {
        // The colons of an IPv6 address are inside its brackets.
        let with_port = address.rsplit_once(':').filter(|(_, port)| !port.contains(']'));
        let (host, port) = with_port.unwrap_or((address, ""));
        if host.starts_with('[') != host.ends_with(']') {
            return None;
        }
        parts.hosts.push(decode(host)?);
        parts.ports.push(port.into());
    }
    for (name, value) in [("user", user), ("password", password), ("dbname", database)] {
        if !value.is_empty() {
            parts.parameters.push((name.into(), decode(value)?));
        }
    }
    for (index, (name, value)) in form_urlencoded::parse(query.as_bytes()).enumerate() {
        let list = || value.split(',').map(String::from).collect();
        match &*name {
            "host" => parts.hosts = list(),
            "port" => parts.ports = list(),
            // The gateway always looks for the server that takes writes.
            "target_session_attrs" if ["any", "read-write", "primary"].contains(&&*value) => {}
            known if KNOWN_PARAMETERS.contains(&known) || known.starts_with("options[") => {
                parts.parameters.push((name.into(), value.into()));
            }
            // An unknown name may be a piece of a password that holds a `?` or an `&`.
            _ => tracing::warn!(
                "parameter {} of the database's URL is not supported, and is ignored",
                index + 1
            ),
        }
    }
    Some(parts)
}

/// Unless the URL says otherwise, a server on another machine must show a certificate for its name.
fn with_default_tls(
    options: PgConnectOptions,
    parameters: &[(String, String)],
) -> PgConnectOptions {
    let host = options.get_host();
    let is_socket = options.get_socket().is_some() || host.starts_with('/');
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    let is_local = host == "localhost" || address.is_ok_and(|address| address.is_loopback());
    let is_chosen = has(parameters, &["sslmode", "ssl-mode"])
        || std::env::var("PGSSLMODE").is_ok_and(|mode| mode.parse::<PgSslMode>().is_ok());
    let has_roots = has(parameters, &["sslrootcert", "ssl-root-cert", "ssl-ca"]);
    if !is_chosen && !is_socket && (has_roots || !is_local) {
        options.ssl_mode(PgSslMode::VerifyFull)
    } else {
        options
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(url: &str) -> Vec<String> {
        let address = |options: &PgConnectOptions| {
            let socket = options.get_socket().map(|socket| socket.display().to_string());
            format!(
                "{}@{}:{}/{}",
                options.get_username(),
                socket.as_deref().unwrap_or(options.get_host()),
                options.get_port(),
                options.get_database().unwrap()
            )
        };
        parse(url).unwrap().iter().map(address).collect()
    }

    #[test]
    fn the_forms_of_libpq_are_read() {
        for (url, expected) in [
            ("postgres://me@a/db", &["me@a:5432/db"][..]),
            ("postgresql://m%40e+1:p%2F@a:1/d%20b", &["m@e+1@a:1/d b"]),
            ("postgres://me@/db?host=/run/postgresql", &["me@/run/postgresql:5432/db"]),
            ("postgres://me@:7/db?host=/run/postgresql", &["me@/run/postgresql:7/db"]),
            ("postgres://me@%2Frun%2Fpostgresql/db", &["me@/run/postgresql:5432/db"]),
            ("postgres:///db?user=me&host=a", &["me@a:5432/db"]),
            (
                "postgres://me@a:1,[::1],[::2]:3/db",
                &["me@a:1/db", "me@[::1]:5432/db", "me@[::2]:3/db"],
            ),
            ("postgres://me@/db?host=a,b&port=1,2", &["me@a:1/db", "me@b:2/db"]),
            (
                "postgres://me@a,b/db?port=1&target_session_attrs=primary",
                &["me@a:1/db", "me@b:1/db"],
            ),
        ] {
            assert_eq!(addresses(url), expected, "{url}");
        }
    }

    #[test]
    fn a_refusal_names_its_cause_and_not_the_password() {
        for (url, cause) in [
            ("postgres://a:secret@:x/", "must look like"),
            ("mysql://a:secret@b/", "must look like"),
            ("postgres://a:secret@b/?sslmode=secret", "must look like"),
            ("postgres://a:secret@/?host=a,b,c&port=1,2", "one for each host"),
            ("postgres://a:secret@a,b/?hostaddr=127.0.0.1", "`hostaddr`"),
            ("postgres://a:secret@a,b,c,d,e,f,g,h,i/", "at most 8 hosts"),
        ] {
            let error = parse(url).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("secret"), "{url}: {error}");
        }
    }

    #[test]
    fn a_distant_server_must_prove_its_name_unless_told_otherwise() {
        let modes = |url| {
            let hosts = parse(url).unwrap();
            format!("{:?}", Vec::from_iter(hosts.iter().map(PgConnectOptions::get_ssl_mode)))
        };
        assert_eq!(modes("postgres://db.example,127.0.0.1/oribi"), "[VerifyFull, Prefer]");
        assert_eq!(modes("postgres://db.example/oribi?sslmode=disable"), "[Disable]");
        assert_eq!(modes("postgres://me:sslmode=@db.example/oribi"), "[VerifyFull]");
        assert_eq!(modes("postgres://me@/oribi?host=/run/postgresql"), "[Prefer]");
    }
}
