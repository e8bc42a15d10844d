//! Replaces text in bodies as they stream, and sets or removes headers.

mod replacer;

use std::{cell::OnceCell, collections::BTreeMap};

use oribi_sdk::{headers, paths::Paths, prelude::*};

use crate::replacer::Replacer;

/// This note tells `post` that the path matched `paths` in `pre`. A later filter may have changed the path
/// since.
const INCLUDED: &str = "included";

/// Values by header name. An empty value, or null, removes the header.
type Headers = BTreeMap<String, Option<String>>;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Rewrite {
    /// What to replace in text bodies. Of two rules that match at one place, the earlier wins.
    #[schemars(length(max = 100))]
    replace: Vec<Rule>,
    /// Headers to set on requests. An empty value removes one.
    request_headers: Headers,
    /// Headers to set on responses. An empty value removes one.
    response_headers: Headers,
    /// The path patterns that the filter applies to. With none, it applies to all.
    paths: Paths,
    /// One replacer for requests and one for responses, each built on first use.
    #[serde(skip)]
    replacers: [OnceCell<Result<Replacer>>; 2],
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rule {
    /// The exact text to find.
    #[schemars(length(min = 1, max = 1024))]
    from: String,
    /// The text to put in its place.
    #[schemars(length(max = 4096))]
    to: String,
    /// The bodies that the rule is for.
    #[serde(default, rename = "in")]
    bodies: Bodies,
}

#[derive(Default, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
enum Bodies {
    #[default]
    Response,
    Request,
    Both,
}

impl Filter for Rewrite {
    fn manifest() -> Manifest {
        manifest!().name("Rewrite bodies and headers").grant(Grant::Body)
    }

    fn check(&self) -> Result<()> {
        let fields = [
            ("requestHeaders", &self.request_headers),
            ("responseHeaders", &self.response_headers),
        ];
        for (field, all) in fields {
            for (name, value) in all {
                let refuse = |cause: &str| Error::new(format!("{field}.{name}: {cause}"));
                headers::check_writable(name).map_err(|cause| refuse(&cause))?;
                if name.eq_ignore_ascii_case("content-encoding") {
                    return Err(refuse("the body could not be read if this header changed"));
                }
                if !headers::is_value(value.as_deref().unwrap_or_default().as_bytes()) {
                    return Err(refuse("the value holds a line break or control character"));
                }
            }
        }
        self.paths.check("paths")
    }
}

impl Rewrite {
    fn rules(&self, bodies: Bodies) -> impl Iterator<Item = (&str, &str)> {
        let own =
            self.replace.iter().filter(move |rule| [bodies, Bodies::Both].contains(&rule.bodies));
        own.map(|rule| (&*rule.from, &*rule.to))
    }

    fn changes(&self, bodies: Bodies) -> bool {
        self.rules(bodies).next().is_some()
    }
}

fn is_text(content_type: Option<String>) -> bool {
    let content_type = content_type.unwrap_or_default().to_ascii_lowercase();
    let essence = content_type.split(';').next().unwrap_or_default().trim();
    let format = essence.rsplit(['/', '+']).next().unwrap_or_default();
    essence.starts_with("text/")
        || [
            "json",
            "xml",
            "yaml",
            "javascript",
            "x-javascript",
            "x-ndjson",
            "x-www-form-urlencoded",
        ]
        .contains(&format)
}

/// Asks the backend for a whole body that is not compressed.
fn ask_for_readable_body(request: &Request) -> Result<()> {
    request.remove_header("range")?;
    request.remove_header("if-range")?;
    request.set_header("accept-encoding", "identity")
}

impl Pre for Rewrite {
    fn pre(&self, request: &Request) -> Result<Flow> {
        if !self.paths.include(request) {
            return Ok(Flow::Proceed);
        }
        if !self.paths.is_empty() {
            request.set_note(INCLUDED, "")?;
        }
        if self.changes(Bodies::Request) && is_text(request.header("content-type")) {
            match request.stream_body("") {
                Err(error) if error.kind() == ErrorKind::Invalid => {
                    return Ok(Flow::Answer(Answer::text(415, error.to_string())));
                }
                other => other?,
            }
        }
        for (name, value) in &self.request_headers {
            match value.as_deref().unwrap_or_default() {
                "" => request.remove_header(name)?,
                value => request.set_header(name, value)?,
            }
        }
        if self.changes(Bodies::Response) {
            ask_for_readable_body(request)?;
        }
        Ok(Flow::Proceed)
    }
}

impl Post for Rewrite {
    fn post(&self, request: &Request, response: &Response) -> Result<Flow> {
        if !self.paths.include(request) && request.note(INCLUDED).is_none() {
            return Ok(Flow::Proceed);
        }
        // A body that cannot be read fails the request, so that nothing leaves unchanged.
        let may_be_text = || {
            response
                .header("content-type")
                .is_some_and(|it| it.contains("byteranges") || is_text(Some(it)))
        };
        if self.changes(Bodies::Response) && may_be_text() {
            response.stream_body("")?;
        }
        for (name, value) in &self.response_headers {
            match value.as_deref().unwrap_or_default() {
                "" => response.remove_header(name)?,
                value => response.set_header(name, value)?,
            }
        }
        Ok(Flow::Proceed)
    }
}

impl Transform for Rewrite {
    fn transform(&self, chunk: &mut Chunk) -> Result<Vec<u8>> {
        let bodies = if chunk.is_response { Bodies::Response } else { Bodies::Request };
        let replacer = &self.replacers[usize::from(chunk.is_response)];
        let replacer = replacer.get_or_init(|| Replacer::new(self.rules(bodies)));
        let replacer = replacer.as_ref().map_err(Error::clone)?;
        Ok(replacer.replace(&mut chunk.state, &chunk.bytes, chunk.is_last))
    }
}

export!(Rewrite: pre, post, transform);
