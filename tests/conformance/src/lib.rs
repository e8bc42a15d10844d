//! A filter that calls the capabilities that a test names, and logs what each one gave. The same
//! code runs in the sandbox and on the SDK's in-memory host, so the two can be compared.
//!
//! A command is a line of words. `@N` stands for N letters, `\n` for a line break, and `-` for none.

use std::{fmt::Debug, time::Duration};

use oribi_sdk::{
    By, counts,
    crypto::{self, Algorithm, Key},
    host::Level,
    outbound::{self, Url},
    prelude::*,
};

/// A longer result is logged as its length.
const MAX_SHOWN_BYTES: usize = 1000;

#[derive(Deserialize, JsonSchema)]
pub struct Conformance {
    key: Key,
    url: Url,
    /// The commands of each tick. Those of a hook are in the request's header `x-HOOK`.
    tick: String,
}

impl Filter for Conformance {
    fn manifest() -> Manifest {
        manifest!()
    }
}

impl Pre for Conformance {
    fn pre(&self, request: &Request) -> Result<Flow> {
        self.run(&request.header("x-pre").unwrap_or_default(), Some(request), None)
    }
}

impl Post for Conformance {
    fn post(&self, request: &Request, response: &Response) -> Result<Flow> {
        self.run(&request.header("x-post").unwrap_or_default(), Some(request), Some(response))
    }
}

impl Log for Conformance {
    fn log(&self, request: &Request, _: &Summary) -> Result<()> {
        self.run(&request.header("x-log").unwrap_or_default(), Some(request), None).map(drop)
    }
}

impl Tick for Conformance {
    fn interval(&self) -> Duration {
        Duration::from_secs(1)
    }

    fn tick(&self) -> Result<()> {
        self.run(&self.tick, None, None).map(drop)
    }
}

/// Puts each chunk in brackets, and ends with the first state and the length of each chunk.
impl Transform for Conformance {
    fn transform(&self, chunk: &mut Chunk) -> Result<Vec<u8>> {
        chunk.state.extend(format!(" {}", chunk.bytes.len()).bytes());
        Ok(if chunk.is_last {
            chunk.state.clone()
        } else {
            [b"[", &chunk.bytes[..], b"]"].concat()
        })
    }
}

fn expand(word: &str) -> String {
    match word.strip_prefix('@').and_then(|count| count.parse().ok()) {
        Some(count) => "a".repeat(count),
        None => word.replace("\\n", "\n"),
    }
}

fn optional(word: &str) -> Option<&str> {
    (word != "-").then_some(word)
}

fn seconds(word: &str) -> Result<Option<Duration>> {
    Ok(optional(word).map(str::parse).transpose()?.map(Duration::from_secs))
}

fn shown(value: impl Debug) -> String {
    format!("{value:?}")
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8_lossy(&bytes).into()
}

fn answer(Answer { status, headers, body }: Answer) -> String {
    let names = Vec::from_iter(headers.into_iter().map(|line| line.name));
    format!("{status} {names:?} {}", text(body))
}

fn failure(error: Error) -> String {
    format!("{:?}: {error}", error.kind()).replace("ErrorKind::", "")
}

impl Conformance {
    fn run(
        &self,
        commands: &str,
        request: Option<&Request>,
        response: Option<&Response>,
    ) -> Result<Flow> {
        for command in commands.split(" ; ").filter(|command| !command.is_empty()) {
            let words = Vec::from_iter(command.split(' ').map(expand));
            let words = Vec::from_iter(words.iter().map(String::as_str));
            let outcome = match (&words[..], request, response) {
                (["answer", status, name, value], ..) => {
                    return Ok(Flow::Answer(
                        Answer::text(status.parse()?, "own").with_header(name, value),
                    ));
                }
                (["request", rest @ ..], Some(request), _) => on_request(rest, request),
                (["response", rest @ ..], _, Some(response)) => on_response(rest, response),
                (all, ..) => self.on_host(all),
            };
            let line = outcome.unwrap_or_else(failure);
            host::log(
                Level::Info,
                if line.len() > MAX_SHOWN_BYTES { format!("{} bytes", line.len()) } else { line },
            );
        }
        Ok(Flow::Proceed)
    }

    fn on_host(&self, words: &[&str]) -> Result<String> {
        let minute = Duration::from_secs(60);
        Ok(match *words {
            ["now"] => shown(host::now()),
            ["url"] => host::url(),
            ["random"] => shown(host::random::<16>()? == host::random::<16>()?),
            ["much-random"] => shown(host::random::<65537>()?.len()),
            ["access-log", line] => shown(host::access_log(line)?),
            ["count", name] => shown(host::count(name, 2)?),
            ["gauge", name, value] => shown(host::set_gauge(name, value.parse()?)?),
            ["observe", name, value, ref bounds @ ..] => {
                let bounds: Vec<f64> =
                    bounds.iter().map(|it| it.parse()).collect::<Result<_, _>>()?;
                shown(host::observe(name, value.parse()?, &bounds)?)
            }
            ["cache", "get", key] => shown(cache::get(key).map(text)),
            ["cache", "set", key, value] => shown(cache::set(key, value, minute)?),
            ["cache", "load", key, value] => {
                text(cache::get_or_load(key, minute, || Ok::<_, Error>(value.into()))?)
            }
            ["cache", "remove", prefix] => {
                cache::remove_prefix(prefix);
                shown(())
            }
            ["cache", "find", key, ref wanted @ ..] => shown(
                cache::find_lines(key, &Vec::from_iter(wanted.iter().map(ToString::to_string)))?
                    .map(text),
            ),
            ["counts", "add", key, amount, ttl] => {
                shown(counts::add(key, amount.parse()?, seconds(ttl)?)?)
            }
            ["counts", "take", prefix, limit] => shown(counts::take(prefix, limit.parse()?)?),
            ["store", "get", key] => shown(store::get(key)?.map(text)),
            ["store", "set", key, value, ttl] => shown(store::set(key, value, seconds(ttl)?)?),
            ["store", "take", key] => shown(store::take(key)?.map(text)),
            ["store", "swap", key, old, new] => {
                shown(store::swap(key, optional(old).map(str::as_bytes), new, None)?)
            }
            ["store", "add", key, amount, ttl] => {
                shown(store::increment(key, amount.parse()?, seconds(ttl)?)?)
            }
            ["store", "list", prefix, after, limit] => {
                let page = store::entries(prefix, optional(after), limit.parse()?)?;
                shown(Vec::from_iter(page.into_iter().map(|(key, _)| key)))
            }
            ["hash", data] => {
                let all =
                    [Algorithm::Sha1, Algorithm::Sha256, Algorithm::Sha384, Algorithm::Sha512];
                shown(all.map(|it| crypto::hash(it, data).map(hex::encode).map_err(failure)))
            }
            ["hmac", data] => hex::encode(self.key.hmac(Algorithm::Sha256, data)?),
            ["hmac-with", name] => {
                shown(serde_json::from_value::<Key>(json!(name))?.hmac(Algorithm::Sha1, "")?)
            }
            ["secret", name] => shown(oribi_sdk::secrets::get(name)?),
            ["query", url] => {
                answer(Outgoing::get(optional(url).unwrap_or(&self.url.0)).query(minute)?)
            }
            ["key"] => shown(&self.key),
            ["is-key", candidate] => shown(self.key.is(candidate)?),
            ["equal", one, other] => shown(crypto::equal(one, other)),
            ["sign", claims] => shown(tokens::verify(&tokens::sign(&serde_json::from_str::<
                serde_json::Value,
            >(claims)?)?)?),
            ["seal", claims] => shown(tokens::verify(&tokens::seal(&serde_json::from_str::<
                serde_json::Value,
            >(claims)?)?)?),
            ["verify", token] => shown(tokens::verify(token)?),
            ["call", method, target] => answer(Outgoing::new(method, target).call()?),
            ["call-with", name] => answer(Outgoing::get("/users/1").with_header(name, "a").call()?),
            ["call-often", count] => shown(
                (0..count.parse()?)
                    .try_for_each(|_: u32| Outgoing::get("/users/1").call().map(drop))?,
            ),
            ["http", url] => answer(Outgoing::get(optional(url).unwrap_or(&self.url.0)).send()?),
            ["send-all", timeout, ref targets @ ..] => {
                let requests = Vec::from_iter(targets.iter().map(|target| Outgoing::get(*target)));
                let outcomes = outbound::send_all(&requests, seconds(timeout)?.unwrap_or(minute))?;
                Vec::from_iter(outcomes.into_iter().map(|it| it.map_or_else(failure, answer)))
                    .join(" | ")
            }
            _ => return Err(Error::new(format!("unknown command {words:?}"))),
        })
    }
}

/// The commands that a request and a response share.
macro_rules! on_message {
    ($words:expr, $message:expr) => {
        match *$words {
            ["header", name] => shown($message.header_values(name)),
            ["set-header", name, value] => shown($message.set_header(name, value)?),
            ["append-header", name, value] => shown($message.append_header(name, value)?),
            ["append-often", count] => shown(
                (0..count.parse()?).try_for_each(|_: u32| $message.append_header("x-many", "a"))?,
            ),
            ["remove-header", name] => shown($message.remove_header(name)?),
            ["body"] => text($message.body()?),
            ["set-body", body] => shown($message.set_body(body)?),
            ["stream", state] => shown($message.stream_body(state)?),
            _ => return Err(Error::new(format!("unknown command {:?}", $words))),
        }
    };
}

fn on_request(words: &[&str], request: &Request) -> Result<String> {
    Ok(match *words {
        ["line"] => shown((request.method(), request.path(), request.query())),
        ["origin"] => shown((request.id(), request.tenant(), request.peer(), request.client())),
        ["base-url"] => shown(request.base_url()),
        ["route"] => shown((request.route(), request.groups(), request.required_permissions())),
        ["client-key", by] => {
            shown(request.client_key(&By::try_from(by.to_owned()).map_err(Error::new)?))
        }
        ["made-by"] => shown(request.calling_module()),
        ["token"] => shown(request.token()?),
        ["set-path", path] => shown(request.set_path(path)?),
        ["set-query", query] => shown(request.set_query(optional(query))?),
        ["set-group", group] => shown(request.set_group(optional(group))?),
        ["note", key] => shown(request.note(key).map(text)),
        ["set-note", key, value] => shown(request.set_note(key, value)?),
        ["many-notes"] => {
            shown((0..17).try_for_each(|key| request.set_note(&key.to_string(), ""))?)
        }
        _ => on_message!(words, request),
    })
}

fn on_response(words: &[&str], response: &Response) -> Result<String> {
    Ok(match *words {
        ["status"] => shown(response.status()),
        ["set-status", status] => shown(response.set_status(status.parse()?)?),
        _ => on_message!(words, response),
    })
}

// The tests link this crate natively, where a component's exports are no valid symbols.
#[cfg(target_arch = "wasm32")]
export!(Conformance: pre, post, log, transform, tick);
