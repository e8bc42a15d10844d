//! A filter that does what it is told, so that tests can try every capability and limit.
//!
//! The request header `x-pre` (or `x-post`) holds commands, separated by ` ; `. Each result is
//! appended to the header `x-result`, and the first error fails the hook. It declares no grants, so
//! that tests choose them. `PROBE_VERSION` at build time gives other versions of it.

use std::{cell::Cell, hint::black_box, time::Duration};

use oribi_sdk::{host::Level, prelude::*};

const VERSION: &str = match option_env!("PROBE_VERSION") {
    Some(version) => version,
    None => env!("CARGO_PKG_VERSION"),
};
const MINUTE: Duration = Duration::from_secs(60);

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct Probe {
    /// Commands for `pre`, for requests that bring none.
    pre: String,
    #[schemars(extend("writeOnly" = true))]
    secret: String,
    #[serde(skip)]
    calls: Cell<u32>,
    #[serde(skip)]
    kept_request: Cell<Option<u32>>,
}

impl Filter for Probe {
    fn manifest() -> Manifest {
        Manifest::new("probe", VERSION)
    }
}

impl Pre for Probe {
    fn pre(&self, request: &Request) -> Result<Flow> {
        let commands = request.header("x-pre").unwrap_or_else(|| self.pre.clone());
        self.obey(&commands, request, None)
    }
}

impl Post for Probe {
    fn post(&self, request: &Request, response: &Response) -> Result<Flow> {
        self.obey(&request.header("x-post").unwrap_or_default(), request, Some(response))
    }
}

fn text(bytes: Option<Vec<u8>>) -> String {
    bytes.map_or("none".into(), |bytes| String::from_utf8_lossy(&bytes).into())
}

fn summary(answer: Answer) -> String {
    format!("{} {}", answer.status, text(Some(answer.body)))
}

fn recurse(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX { 0 } else { black_box(recurse(depth + 1)) + 1 }
}

fn done(result: Result<()>) -> Result<String> {
    result.map(|()| "done".into())
}

fn did(action: impl FnOnce()) -> Result<String> {
    action();
    done(Ok(()))
}

fn forever(mut step: impl FnMut(u64) -> Result<()>) -> Result<String> {
    done((0..).try_for_each(|number| step(black_box(number))))
}

impl Probe {
    fn obey(&self, commands: &str, request: &Request, response: Option<&Response>) -> Result<Flow> {
        for command in commands.split(" ; ").filter(|command| !command.is_empty()) {
            let command = command
                .replace("$VERSION", VERSION)
                .replace("$CRLF", "\r\n")
                .replace("$SECRET", &self.secret);
            let words: Vec<_> = command.split(' ').collect();
            if let ["answer", status, headers @ ..] = &words[..] {
                let answer = Answer::text(status.parse()?, "answered");
                return Ok(Flow::Answer(
                    headers
                        .chunks_exact(2)
                        .fold(answer, |answer, pair| answer.with_header(pair[0], pair[1])),
                ));
            }
            let result = match response {
                Some(response) => self.on_response(&words, request, response)?,
                None => self.on_request(&words, request)?,
            };
            let result = result.replace(char::is_control, " ");
            response.map_or_else(
                || request.append_header("x-result", &result),
                |response| response.append_header("x-result", &result),
            )?;
        }
        Ok(Flow::Proceed)
    }

    fn on_response(
        &self,
        words: &[&str],
        request: &Request,
        response: &Response,
    ) -> Result<String> {
        match *words {
            ["status", status] => done(response.set_status(status.parse()?)),
            ["response-header", name] => Ok(text(response.header_bytes(name))),
            ["set-response-header", name, value] => done(response.set_header(name, value)),
            ["response-body"] => Ok(text(Some(response.body()?))),
            ["set-response-body", body] => done(response.set_body(body)),
            _ => self.on_request(words, request),
        }
    }

    fn on_request(&self, words: &[&str], request: &Request) -> Result<String> {
        match *words {
            ["version"] => Ok(VERSION.into()),
            ["header", name] => Ok(text(request.header_bytes(name))),
            ["header-names"] => {
                Ok(request.headers().into_iter().map(|header| header.name + " ").collect())
            }
            ["set-header", name, value] => done(request.set_header(name, value)),
            ["remove-header", name] => done(request.remove_header(name)),
            ["token"] => Ok(text(request.token()?.map(Into::into))),
            ["caller"] => Ok(text(request.caller().map(|caller| caller.subject.into()))),
            ["body"] => Ok(text(Some(request.body()?))),
            ["body-length"] => Ok(request
                .body()
                .map_or_else(|error| error.to_string(), |body| body.len().to_string())),
            ["set-body", body] => done(request.set_body(body)),
            ["set-path", path] => done(request.set_path(path)),
            ["set-query", query] => done(request.set_query(Some(query))),
            ["group-in", version, group] if version == VERSION => {
                done(request.set_group(Some(group)))
            }
            ["group-in", ..] => done(Ok(())),
            ["note", key] => Ok(text(request.note(key))),
            ["set-note", key, value] => done(request.set_note(key, value)),
            ["keep-request" | "use-kept-request"] => {
                Ok(self.keep_or_reuse(request, words[0] == "keep-request"))
            }
            _ => self.use_capability(words),
        }
    }

    /// Copies the borrowed handle past the end of its call, which only `unsafe` can.
    #[allow(unsafe_code)]
    fn keep_or_reuse(&self, request: &Request, is_keeping: bool) -> String {
        use oribi_sdk::bindings::imports::exchange;
        if is_keeping {
            // SAFETY: a `Request` is one reference to the generated handle.
            let raw: &exchange::Request = unsafe { std::mem::transmute_copy(request) };
            self.kept_request.set(Some(raw.handle()));
            return "kept".into();
        }
        let handle = self.kept_request.get().unwrap_or(77);
        // SAFETY: none. The host must not let this handle reach an earlier request.
        std::mem::ManuallyDrop::new(unsafe { exchange::Request::from_handle(handle) }).path()
    }

    fn use_capability(&self, words: &[&str]) -> Result<String> {
        match *words {
            ["instance-calls"] => Ok((self.calls.replace(self.calls.get() + 1) + 1).to_string()),
            ["now"] => Ok(format!(
                "{} {}",
                host::now().as_millis(),
                std::time::UNIX_EPOCH.elapsed()?.as_millis()
            )),
            ["random"] => Ok(format!("{:x?}", host::random::<16>()?)),
            ["count", name] => done(host::count(name, 1)),
            ["log", message] => did(|| host::log(Level::Info, message)),
            ["print", message] => did(|| println!("{message}")),
            ["access-log", line] => done(host::access_log(line)),
            ["cache-get", key] => Ok(text(cache::get(key))),
            ["cache-set", key, value] => done(cache::set(key, value, MINUTE)),
            ["cache-load", key, path] => Ok(text(Some(cache::get_or_load(key, MINUTE, || {
                Outgoing::get(path).call().map(|answer| answer.body)
            })?))),
            ["get", key] => Ok(text(store::get(key)?)),
            ["set", key, value] => done(store::set(key, value, Some(MINUTE))),
            ["take", key] => Ok(text(store::take(key)?)),
            ["swap", key, old, new] => {
                Ok(store::swap(key, (old != "none").then_some(old.as_bytes()), new, None)?
                    .to_string())
            }
            ["increment", key] => Ok(store::increment(key, 1, None)?.to_string()),
            ["keys", prefix] => Ok(store::entries(prefix, None, 100)?
                .into_iter()
                .map(|(key, _)| key + ",")
                .collect()),
            ["call", method, path] => Outgoing::new(method, path).call().map(summary),
            ["call-self", path] => Outgoing::get(path)
                .with_header("x-pre", format!("call-self {path} ; call-self {path}"))
                .call()
                .map(summary),
            ["http", method, url] => Outgoing::new(method, url).send().map(summary),
            ["sign", claims] => tokens::sign(&serde_json::from_str::<serde_json::Value>(claims)?),
            ["seal", claims] => tokens::seal(&serde_json::from_str::<serde_json::Value>(claims)?),
            ["verify", token] => Ok(format!("{:?}", tokens::verify(token)?)),
            ["verify-with", token, jwks] => Ok(format!("{:?}", tokens::verify_with(token, jwks)?)),
            _ => misbehave(words),
        }
    }
}

/// Tries a port on loopback, through WASI itself.
fn connect(port: u16) -> Result<(), wasip2::sockets::network::ErrorCode> {
    use wasip2::sockets::{instance_network::instance_network, network, tcp_create_socket};
    let address = network::IpSocketAddress::Ipv4(network::Ipv4SocketAddress {
        port,
        address: (127, 0, 0, 1),
    });
    tcp_create_socket::create_tcp_socket(network::IpAddressFamily::Ipv4)?
        .start_connect(&instance_network(), address)
}

#[allow(clippy::panic, reason = "one of the faults to contain")]
fn misbehave(words: &[&str]) -> Result<String> {
    match *words {
        ["spin"] => forever(|_| Ok(())),
        ["recurse"] => Ok(recurse(0).to_string()),
        ["panic", message] => panic!("{message}"),
        ["fail", message] => Err(Error::new(message)),
        ["grow"] => forever(|_| {
            black_box(Vec::<u8>::with_capacity(8 << 20)).leak();
            Ok(())
        }),
        ["sleep", millis] => done(
            millis.parse().map(Duration::from_millis).map(std::thread::sleep).map_err(Error::from),
        ),
        ["flood-log"] => forever(|number| {
            host::log(Level::Warn, format!("flood {number}"));
            Ok(())
        }),
        ["fill-cache"] => done(
            (0..100)
                .try_for_each(|number| cache::set(&number.to_string(), vec![0; 100_000], MINUTE)),
        ),
        ["fill-store"] => forever(|number| store::set(&number.to_string(), vec![0; 300_000], None)),
        ["open", path] => Ok(format!(
            "{:?}",
            std::fs::read(path).map(|bytes| bytes.len()).map_err(|error| error.kind())
        )),
        ["connect", port] => Ok(format!("{:?}", connect(port.parse()?))),
        ["environment"] => Ok(format!("{} variables", std::env::vars().count())),
        _ => Err(Error::new(format!("unknown command {words:?}"))),
    }
}

export!(Probe: pre, post);
