//! Cases files: scenarios, expectations that must compare something, timings, and cases from traffic.

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use super::*;

fn test_rate_limit(cases: &str, flags: &[&str]) -> CommandOutput {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, oribi_bundled::RATE_LIMIT).unwrap();
    test_cases(file.path(), &format!("config = {{ requests = 2, seconds = 60 }}\n{cases}"), flags)
}

const WINDOW: &str = r#"
[[case]]
name = "a window"
step = [
  { request = {}, repeat = 2, expect = { decision = "proceed" } },
  { advance = 45, request = {}, expect = { response = { status = 429, headers = { retry-after = "15" } } } },
  { advance = 15, request = {}, expect = { response = { status = 200 }, counters = { refused = 1 } } },
]"#;

#[test]
fn a_scenario_moves_the_clock_and_names_the_step_that_differs() {
    test_rate_limit(WINDOW, &[]).is(0, "1 of 1 cases passed");
    test_rate_limit(&WINDOW.replace("advance = 15", "advance = 14"), &[])
        .is(1, "step 3: response status: expected 200, got 429");
}

#[test]
fn bench_gives_the_time_and_memory_of_each_call() {
    let printed = test_rate_limit(WINDOW, &["--bench"]).is(0, "MEDIAN");
    let row = Vec::from_iter(printed.lines().nth(2).unwrap().split_whitespace());
    let ["pre", first, "µs", median, "µs", p99, "µs", memory, "KiB", samples] = row[..] else {
        panic!("{printed}");
    };
    assert!(
        [first, median, p99, memory, samples].iter().all(|it| it.parse::<f64>().unwrap() > 0.0),
        "{printed}"
    );
}

#[test]
fn an_expectation_that_compares_nothing_is_refused() {
    for (case, cause) in [
        ("", "no `expect`"),
        ("expect = {}", "expect: it is empty"),
        ("expect = { response = {} }", "expect.response: it is empty"),
        ("expect = { request = { headers = {} } }", "expect.request.headers: it is empty"),
        ("expect = { response = { absentHeaders = [] } }", "expect.response.absentHeaders"),
        ("expect = { logs = [''] }", "expect.logs"),
        ("expect = { error = '' }", "expect.error"),
        ("expect = { request = { status = 200 } }", "request status: expected 200, got none"),
        ("expect = { answer = { status = 429 } }", "answer: expected one, got none"),
        ("step = [{ advance = 1, expect = { calls = [] } }]", "a step that calls nothing"),
        ("step = [{ tick = true, expect = { calls = [] } }]", "does not export `tick`"),
        ("step = [{ advance = -1, expect = { store = {} } }]", "advance: must be"),
        ("store = { a = 'b' }\nexpect = { store = {} }", r#"store keys: expected [], got ["a"]"#),
        ("repeat = 3\nexpect = { counters = {} }", r#"counters: expected {}, got {"refused":1}"#),
    ] {
        test_rate_limit(&format!("[[case]]\nname = 'a'\n{case}"), &[]).is(1, cause);
    }
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_panic_shows_its_message_and_line_to_the_author_and_not_to_the_client() {
    let source = fs::read_to_string(repository().join("tests/fixtures/probe/src/lib.rs")).unwrap();
    let line = 1 + source.lines().position(|line| line.contains("panic!(")).unwrap();
    let place = format!("tests/fixtures/probe/src/lib.rs:{line}:");
    let case = "[[case]]\nname = 'a'\nrequest.headers.x-pre = 'panic oh-dear'\nexpect.calls = []";
    assert!(test_cases(&component("probe"), case, &[]).is(1, "oh-dear").contains(&place));

    let gateway = proxy_with(&Backend::saying("fine"), "probe", json!({ "pre": "panic oh-dear" }));
    let answer = gateway.request("GET", "/").send().is(503, "a panic").text();
    assert!(!answer.contains("oh-dear") && !answer.contains("lib.rs"), "{answer}");
    let is_whole =
        |line: &&str| ["failed in pre", "oh-dear", &place].iter().all(|it| line.contains(it));
    eventually(|| gateway.stderr().lines().find(is_whole).map(drop));
}

const SECRET_HEADERS: [(&str, &str); 4] = [
    ("authorization", "Basic s3cret"),
    ("cookie", "a=s3cret"),
    ("x-api-key", "s3cret"),
    ("x-my-token", "s3cret"),
];

/// The case must have no secret, and must make the probe fail as it did in the gateway.
fn assert_repeats_the_fault(case: &str) {
    assert!(!case.contains("s3cret") && case.contains("/notes/7?limit=1\""), "{case}");
    assert!(case.contains("The client got 503"), "{case}");
    test_cases(&component("probe"), case, &[]).is(1, "the filter failed: \"it's\"");
    test_cases(&component("probe"), &case.replace("fail", "log"), &[]).is(0, "cases passed");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn explain_prints_a_fault_as_a_case() {
    let gateway = proxy_with(&Backend::saying("fine"), "probe", json!({}));
    let mut explain =
        command(&gateway, "explain --case -X POST /notes/7?limit=1&access_token=s3cret");
    for (name, value) in SECRET_HEADERS.into_iter().chain([("x-pre", "fail \"it's\"")]) {
        explain.args(["-H", &format!("{name}: {value}")]);
    }
    assert_repeats_the_fault(&finish(&mut explain).is(0, "[[case]]"));
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn tail_prints_a_past_fault_and_each_new_request_as_a_case() {
    let config = json!({ "secret": "hush-hush", "pre": "set-header x-app $SECRET" });
    let gateway = proxy_with(&Backend::saying("fine"), "probe", config);
    let request = gateway.request("POST", "/notes/7?limit=1&access_token=s3cret").body("s3cret");
    let request =
        SECRET_HEADERS.iter().fold(request, |request, (name, value)| request.header(name, value));
    request.header("x-pre", "fail \"it's\"").send().is(503, "failed in pre: it reported an error");

    let tail = command(&gateway, "tail --case").stdout(Stdio::piped()).spawn().unwrap();
    let mut tail = scopeguard::guard(tail, |mut tail| drop((tail.kill(), tail.wait())));
    let mut lines = BufReader::new(tail.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut next_case = || {
        let before =
            Vec::from_iter(lines.by_ref().take_while(|line| !line.starts_with("expect = ")));
        before.join("\n") + "\nexpect = { response = { status = 200 } }"
    };
    assert_repeats_the_fault(&next_case());
    gateway.request("GET", "/fine?a=b").header("x-own", "1").send().is(200, "fine");
    let fine = next_case();
    assert!(fine.contains("x-result") && !fine.contains("hush"), "{fine}");
    assert!(fine.contains("/fine?a=b") && fine.contains("x-own = \"1\""), "{fine}");
    assert!(!gateway.read("/_/proxy/tenants/default/requests").to_string().contains("a=b"));
}
