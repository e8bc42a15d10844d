//! Checks that the SDK's in-memory host and the sandbox behave the same.
//!
//! Each line is a command of `tests/fixtures/conformance`, then ` => `, and then a part of its result. Both
//! hosts must give that part, and must agree on the whole result and on every edit.

use std::{sync::LazyLock, time::Duration};

use ::conformance::Conformance;
use oribi_harness::{Component, Decision, Harness, Hook, Outcome, Request, Response};
use oribi_sdk::{
    Answer, Flow, Grant, Header,
    testing::{Exchange, Host},
};

use crate::support::*;

const URL: &str = "https://api.example.org/a";
const REQUEST_HEADERS: [(&str, &str); 6] = [
    ("host", "lib.example.org"),
    ("accept", "a"),
    ("accept", "b"),
    ("cookie", "c=d"),
    ("content-length", "5"),
    ("x-okapi-user-id", "7"),
];
const RESPONSE_HEADERS: [(&str, &str); 4] =
    [("etag", "\"e\""), ("set-cookie", "f=g"), ("content-length", "7"), ("content-digest", "h")];

static COMPONENT: LazyLock<Component> =
    LazyLock::new(|| Component::from_file(component("conformance")).unwrap());

type Lines = Vec<(String, Vec<u8>)>;

/// All that a test can see of one call.
#[derive(Debug, PartialEq)]
struct Seen {
    /// The filter's own answer, or the cause of its failure.
    decision: Result<Option<(u16, Lines)>, String>,
    logs: Vec<String>,
    sent: Vec<(String, String, Lines)>,
    request: (String, Lines, String),
    response: (u16, Lines, String),
    group: Option<String>,
}

/// Sorts headers by name, since only the order of those with the same name matters.
fn sorted(mut lines: Lines) -> Lines {
    lines.sort_by(|a, b| a.0.cmp(&b.0));
    lines
}

fn lines_of(headers: Vec<Header>) -> Lines {
    sorted(headers.into_iter().map(|line| (line.name, line.value)).collect())
}

fn split(script: &str) -> (String, Vec<&str>) {
    let lines = script.lines().map(str::trim).filter(|line| !line.is_empty());
    let (commands, parts): (Vec<_>, Vec<_>) =
        lines.map(|it| it.split_once(" => ").unwrap_or((it, ""))).unzip();
    (commands.join(" ; "), parts.into_iter().filter(|part| !part.is_empty()).collect())
}

struct Both {
    native: Host<Conformance>,
    sandbox: Harness,
}

impl Both {
    fn with(grants: &[&str]) -> Self {
        Self::ticking(grants, "")
    }

    fn ticking(names: &[&str], tick: &str) -> Self {
        let config = json!({ "key": "Jefe", "url": URL, "tick": split(tick).0 });
        let native = names.iter().fold(Host::new(config.clone()).unwrap(), |host, name| {
            host.with_grant(match *name {
                "access-log" => Grant::AccessLog,
                "body" => Grant::Body,
                "call" => Grant::Call,
                "credentials" => Grant::Credentials,
                "group" => Grant::Group,
                "rewrite" => Grant::Rewrite,
                "secrets" => Grant::Secrets,
                "sign" => Grant::Sign,
                "store" => Grant::Store,
                "verify" => Grant::Verify,
                other => panic!("{other}"),
            })
        });
        let grants = [names, &["tick", "http:https://api.example.org"]].concat();
        let setup = COMPONENT.setup().config(config).grants(grants);
        let sandbox = setup
            .limits(|limits| (limits.log_lines, limits.cpu_ms) = (10_000, 5000))
            .start()
            .unwrap();
        for (target, delay) in [("/users/*", 0), (URL, 0), ("/slow", 5)] {
            let (delay, names) =
                (Duration::from_secs(delay), ["set-cookie", "x-okapi-trace", "x-own"]);
            let answer =
                names.iter().fold(Answer::empty(201), |it, name| it.with_header(name, "a"));
            native.fake_slow("GET", target, Answer { body: "found".into(), ..answer }, delay);
            let response = names.iter().fold(Response::new(201), |it, name| it.header(name, "a"));
            sandbox.fake("GET", target, response.body("found").delayed(delay));
        }
        native.set_secret("test-client", "hush");
        sandbox.set_secret("test-client", "hush");
        Self { native, sandbox }
    }

    fn advance(&self, seconds: u64) -> &Self {
        self.native.advance(Duration::from_secs(seconds));
        self.sandbox.advance(Duration::from_secs(seconds));
        self
    }

    #[track_caller]
    fn pre(&self, script: &str) -> Seen {
        self.run(Hook::Pre, script)
    }

    #[track_caller]
    fn run(&self, hook: Hook, script: &str) -> Seen {
        let ((commands, parts), name) = (split(script), format!("x-{hook}"));
        let headers = [&REQUEST_HEADERS[..], &[(&name, &commands)]].concat();
        let seen = self.on_native(hook, &headers);
        assert_eq!(seen, self.on_sandbox(hook, &headers));
        assert_parts(&seen.logs, &parts);
        seen
    }

    fn on_native(&self, hook: Hook, headers: &[(&str, &str)]) -> Seen {
        let response = RESPONSE_HEADERS
            .iter()
            .fold(Answer::empty(200), |it, line| it.with_header(line.0, line.1));
        let exchange = Exchange::new("PUT", "/notes/7?a=b").with_body("hello");
        let exchange = exchange.with_response(Answer { body: "goodbye".into(), ..response });
        let mut exchange = headers.iter().fold(exchange, |it, line| it.with_header(line.0, line.1));
        (exchange.route, exchange.groups) = ("/notes/{id}".into(), vec!["next".into()]);
        (exchange.token, exchange.chunk_bytes) = (Some("t".into()), 3);
        exchange.required_permissions = vec!["notes.put".into()];
        let flow = match hook {
            Hook::Pre => self.native.pre(&mut exchange),
            Hook::Post => self.native.post(&mut exchange),
            _ => self.native.log(&mut exchange).map(|()| Flow::Proceed),
        };
        let flow = flow.and_then(|flow| self.native.transform(&mut exchange).map(|()| flow));
        let text = |bytes| String::from_utf8(bytes).unwrap();
        let target =
            [exchange.path].into_iter().chain(exchange.query).collect::<Vec<_>>().join("?");
        let Answer { status, headers, body } = exchange.response;
        let sent = self.native.take_sent().into_iter();
        Seen {
            decision: match flow {
                Ok(Flow::Proceed) => Ok(None),
                Ok(Flow::Answer(answer)) => Ok(Some((answer.status, lines_of(answer.headers)))),
                Err(error) => Err(error.to_string()),
            },
            logs: self.native.take_logs(),
            sent: sent.map(|it| (it.method, it.target, lines_of(it.headers))).collect(),
            request: (target, lines_of(exchange.headers), text(exchange.body)),
            response: (status, lines_of(headers), text(body)),
            group: exchange.group,
        }
    }

    fn on_sandbox(&self, hook: Hook, headers: &[(&str, &str)]) -> Seen {
        let response =
            RESPONSE_HEADERS.iter().fold(Response::new(200), |it, line| it.header(line.0, line.1));
        let request = Request::new("PUT", "/notes/7?a=b")
            .body("hello")
            .answered_with(response.body("goodbye"));
        let request = headers.iter().fold(request, |it, line| it.header(line.0, line.1));
        let request = request.route("/notes/{id}").groups(["next"]).token("t").in_chunks_of(3);
        let Outcome { decision, request, response, calls, mut logs, access_line, group, .. } =
            self.sandbox.run(hook, request.requires(["notes.put"])).unwrap();
        logs.retain(|line| !line.starts_with("failed in"));
        // The in-memory host has the access line among the others, before the result of writing it.
        logs.splice(..0, access_line);
        Seen {
            decision: match decision {
                Decision::Answer(answer) => Ok(Some((answer.status, sorted(answer.headers)))),
                Decision::Failed(cause) => Err(cause),
                _ => Ok(None),
            },
            logs,
            sent: calls.into_iter().map(|it| (it.method, it.target, sorted(it.headers))).collect(),
            request: (request.target.clone(), sorted(request.headers.clone()), request.text()),
            response: (response.status, sorted(response.headers.clone()), response.text()),
            group,
        }
    }
}

#[track_caller]
fn assert_parts(logs: &[String], parts: &[&str]) {
    assert_eq!(logs.len(), parts.len(), "{logs:#?}");
    for (line, part) in logs.iter().zip(parts) {
        assert!(line.contains(part), "{part:?} is not in {line:?}");
    }
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn without_its_grant_each_capability_is_denied() {
    let both = Both::with(&[]);
    both.pre(
        r#"request body => Denied
        request set-body a => Denied
        request stream a => Denied
        request token => Denied
        request header cookie => []
        request set-header cookie a => Denied
        request set-path /a => Denied
        request set-group next => Denied
        store get a => Denied
        sign {} => Denied
        secret test-client => Denied
        query https://other.example.org/ => Denied
        verify a => Denied
        call GET /users/1 => Denied
        http https://other.example.org/ => Denied
        send-all 1 /users/1 https://api.example.org/a => `call` | 201"#,
    );
    both.run(Hook::Post, "response body => Denied\nresponse header set-cookie => []");
    both.run(Hook::Log, "access-log a => Denied");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_request_is_read_and_edited_alike() {
    let both = Both::with(&["body", "credentials", "group", "rewrite"]);
    let seen = both.pre(
        r#"request line => ("PUT", "/notes/7", Some("a=b"))
        request origin => "test", "127.0.0.1", "127.0.0.1"
        request base-url => http://lib.example.org
        request route => (Some("/notes/{id}"), ["next"], ["notes.put"])
        request client-key user => Some(
        request client-key tenant => Some(
        request client-key header:accept => Some(
        counts add-for-client tenant => value: 1, ttl: Some(60s)
        counts add-for-client tenant => value: 2, ttl: Some(60s)
        counts take  9 => [("cc4b7554d85fe9c2", 2)]
        request token => Some("t")
        request header ACCEPT => ["a", "b"]
        request header cookie => ["c=d"]
        request append-header X-New 1 => ()
        request set-header accept c => ()
        request remove-header cookie => ()
        request set-header host a => Denied
        request set-header x_okapi_tenant a => Denied
        request set-header content-length 1 => Denied
        request set-header a:b 1 => Invalid
        request set-header a b\nc => Invalid
        request set-header a @200000 => Limit
        request set-path /b/../c => Invalid
        request set-path /b/%2e%2e => Invalid
        request set-path b => Invalid
        request set-path /b?c => Invalid
        request set-path /_/proxy => Denied
        request set-path /b => ()
        request set-query a#b => Invalid
        request set-query c=d => ()
        request line => ("PUT", "/b", Some("c=d"))
        request body => hello
        request set-body @9000000 => Limit
        request set-body bye => ()
        request set-group other => Invalid
        request set-group next => ()
        request set-note a @70000 => Limit
        request set-note a b => ()
        request note a => Some("b")
        request many-notes => Limit"#,
    );
    assert_eq!(
        (&*seen.request.0, &*seen.request.2, seen.group.as_deref()),
        ("/b?c=d", "bye", Some("next"))
    );
    both.pre("request append-often 200 => Limit");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_response_is_edited_and_an_answer_is_checked_alike() {
    let both = Both::with(&["body", "rewrite"]);
    let seen = both.run(
        Hook::Post,
        r#"request set-header a b => Denied
        request set-path /b => Denied
        request set-body b => Denied
        response status => 200
        response set-status 100 => Invalid
        response set-status 404 => ()
        response append-often 200 => ()
        response set-header set-cookie a => Denied
        response body => goodbye
        response set-body gone => ()"#,
    );
    assert_eq!((seen.response.0, &*seen.response.2), (404, "gone"));
    assert_eq!(both.pre("answer 429 Content-Length 1").decision.unwrap().unwrap().1.len(), 1);
    for (answer, cause) in
        [("99 a b", "status 99"), ("200 set-cookie a", "credentials"), (r"200 a \n", "line break")]
    {
        assert!(
            both.pre(&format!("answer {answer}")).decision.unwrap_err().contains(cause),
            "{answer}"
        );
    }
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn bodies_stream_alike() {
    let both = Both::with(&["body"]);
    assert_eq!(both.pre("request stream s => ()").request.2, "[hel][lo]s 3 2 0");
    assert_eq!(
        both.run(Hook::Post, "response stream s => ()").response.2,
        "[goo][dby][e]s 3 3 1 0"
    );
    assert_eq!(both.pre("request stream s => ()\nanswer 200 a b").request.2, "hello");
    both.pre("request stream @300000 => Limit");
    both.pre("request set-header content-encoding br => ()\nrequest stream s => Invalid");
    both.run(Hook::Post, "response set-status 206 => ()\nresponse stream s => Invalid");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn the_cache_the_counts_and_the_store_keep_and_expire_alike() {
    let both = Both::with(&["store"]);
    both.pre(
        r#"cache get a => None
        cache load a first => first
        cache load a second => first
        cache set list a.x\na.y\nb => ()
        cache find list a.* c => Some("a.x\na.y")
        cache find absent a => None
        cache remove li => ()
        cache get list => None
        cache set @20000 a => Limit
        counts add a 2 30 => value: 2, ttl: Some(30s)
        counts add b -1 - => value: -1, ttl: None
        counts add c 9223372036854775807 - => value: 9223372036854775807
        counts add c 1 - => value: 9223372036854775807
        counts add @257 1 - => Limit
        counts take a 10001 => Limit
        store set a 1 30 => ()
        store swap b x y => false
        store swap b - y => true
        store add b 1 - => Invalid
        store add n 5 30 => 5
        store list  a 10 => ["b", "n"]
        store list  - 1001 => ["a", "b", "n"]
        store set @1025 a - => Limit
        store set a @1048577 - => Limit"#,
    );
    both.advance(29).pre(
        "counts add a 1 99 => value: 3, ttl: Some(1s)\nstore add n 1 99 => 6\nnow => 1767225629",
    );
    both.advance(1).pre(
        r#"cache get a => Some("first")
        counts take  10 => [("b", -1), ("c",
        counts take  10 => []
        store get a => None
        store take b => Some("y")
        store list  - 10 => []"#,
    );
    both.advance(30).pre("cache get a => None");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn hashes_keys_and_tokens_are_alike() {
    // The hashes are the examples of FIPS 180, and the HMAC is Python's for this key and text.
    Both::with(&["secrets", "sign", "verify"]).pre(
        r#"hash abc => [Ok("a9993e364706816aba3e25717850c26c9cd0d89d"), Ok("ba7816bf8f01cfea414140de5dae2223b
        hmac abc => 7cf4ec4f741f51cb0d887013c46251d6f4175643c4f422906a1aaec688cc13e8
        key => Key("
        hmac-with Jefe => Invalid
        secret test-client => Some("hush")
        secret absent => None
        secret other_client => Invalid
        query - => 201
        request made-by => None
        is-key Jefe => true
        is-key Jef => false
        equal a a => true
        equal a ab => false
        random => false
        much-random => Limit
        url => http://localhost:9130
        sign {"sub":"joe"} => Valid("{\"sub\":\"joe\",\"tenant\":\"test\"}")
        seal {"exp":1} => Expired(
        sign {"tenant":"other"} => Denied
        sign {"oribi_origin":"a"} => Denied
        sign [] => Invalid
        verify a.b.c => Invalid"#,
    );
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn outgoing_requests_are_alike() {
    let both = Both::with(&["call"]);
    let seen = both.pre(
        r#"call GET /users/1 => 201 ["x-own"] found
        call POST /users/1 => 404
        call GET /_/proxy/tenants => Denied
        call CONNECT /users/1 => Invalid
        call GET users => Invalid
        call-with x-okapi-token => Denied
        call-with authorization => Denied
        call-with X-Own => 201
        http - => 201 ["set-cookie", "x-own"] found
        http https://API.example.org:443/b => Unavailable
        http https://joe@api.example.org/a => Invalid
        http http://api.example.org/a => Denied
        send-all 1 /slow /users/1 => Unavailable: no answer within 1000 ms | 201
        send-all 9 /slow => 201
        send-all 1 / / / / / / / / / / / / / / / / / => Limit"#,
    );
    assert_eq!(seen.sent.len(), 8);
    both.pre("call-often 100 => ()\ncall-often 1 => Limit");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn metrics_and_the_access_log_are_alike() {
    let both = Both::with(&["access-log"]);
    both.pre(
        r#"count a => ()
        count Bad => Invalid
        gauge b 1.5 => ()
        gauge b NaN => Invalid
        observe c 2 1 5 => ()
        observe c 2 1 6 => Invalid
        observe d 2 5 1 => Invalid
        observe d inf 1 => Invalid
        access-log a => Denied"#,
    );
    assert_eq!((both.native.counter("a"), both.sandbox.counters()["a"]), (Some(2), 2));
    assert_eq!((both.native.gauge("b"), both.sandbox.gauges()["b"]), (Some(1.5), 1.5));
    assert_eq!(
        (both.native.observed("c"), &both.sandbox.histograms()["c"].counts),
        (vec![2.0], &vec![0, 1, 0])
    );
    both.run(Hook::Log, r"access-log a\nb => Invalid");
    let twice = [("x-log", "access-log line ; access-log again")];
    let seen = both.on_native(Hook::Log, &twice);
    assert_eq!(seen, both.on_sandbox(Hook::Log, &twice));
    assert_parts(&seen.logs, &["line", "()", "Denied"]);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_tick_has_no_client_to_count_for() {
    let both = Both::ticking(&[], "counts add-for-client tenant\ncounts take  9");
    both.native.tick().unwrap();
    let logs = both.sandbox.tick().unwrap().logs;
    assert_eq!(logs, both.native.take_logs());
    assert_parts(&logs, &["None", "[]"]);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn after_a_stop_only_the_store_is_left() {
    let both =
        Both::ticking(&["store", "call"], "counts add a 1 -\nstore add a 1 -\ncall GET /users/1");
    for (is_stop, count, stored) in
        [(false, "value: 1", "1"), (true, "value: 2", "2"), (false, "value: 1", "3")]
    {
        if is_stop { both.native.stop() } else { both.native.tick() }.unwrap();
        let logs = if is_stop { both.sandbox.stop() } else { both.sandbox.tick() }.unwrap().logs;
        assert_eq!(logs, both.native.take_logs());
        assert_parts(&logs, &[count, stored, "201"]);
    }
}
