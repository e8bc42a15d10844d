//! Handles the requests that go to the image server. `on_request` checks access and rewrites the path, and
//! `on_response` adjusts the response's headers and documents.

use oribi_sdk::{prelude::*, secret};

use crate::{
    Iiif,
    asset::{Asset, BadPath, Part, parse_path},
    catalog::Catalog,
    decision::{Decision, decide},
    describe, document, inject, links,
    rule::Rule,
    session::SessionCookie,
    site::Site,
    token,
};

/// This note marks a request for a restricted image. Its value is the `Set-Cookie` of an extended session,
/// or empty.
const PRIVATE_NOTE: &str = "private";
/// This note marks a request for `info.json` or a manifest. Its value is a [`Document`] in JSON.
const DOCUMENT_NOTE: &str = "document";
/// These headers are removed from a request for a document, since only a whole document can be rewritten.
const PARTIAL_HEADERS: [&str; 6] =
    ["range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since"];
/// Shared caches obey these before `Cache-Control`.
const SHARED_CACHE_HEADERS: [&str; 4] =
    ["expires", "cdn-cache-control", "surrogate-control", "x-accel-expires"];

/// What `post` needs to know of a request for `info.json` or a manifest.
#[derive(Serialize, Deserialize)]
struct Document {
    /// The id of the asset whose `info.json` is requested, or `None` for a manifest.
    asset: Option<String>,
    /// Whether the user may see the image. It is set only for a restricted image, under the setting
    /// `legacyInfoStatus`.
    is_granted: Option<bool>,
    if_none_match: Option<String>,
}

pub fn options() -> Answer {
    Answer::empty(204)
        .with_header("allow", "GET, HEAD, OPTIONS")
        .with_header("access-control-allow-headers", "Authorization")
}

fn answer(answer: Answer) -> Result<Flow> {
    Ok(Flow::Answer(answer.with_header("cache-control", "no-store")))
}

fn refuse(bad: BadPath) -> Result<Flow> {
    let text = match bad {
        BadPath::Malformed => "The path is no plain IIIF request",
        BadPath::Unknown => "No such asset",
    };
    answer(Answer::text(bad.status(), text))
}

pub fn on_request(config: &Iiif, request: &Request) -> Result<Flow> {
    match request.method().as_str() {
        "GET" | "HEAD" => {}
        "OPTIONS" => return answer(options()),
        _ => return answer(Answer { status: 405, ..options() }),
    }
    let tenant = request.tenant();
    let ((asset, part), query) =
        match (parse_path(config, &tenant, &request.path()), config.pages.query(request)) {
            (Ok(parsed), Ok(query)) => (parsed, query),
            (Err(bad), _) | (_, Err(bad)) => return refuse(bad),
        };
    let Some(rule) = Rule::of(config, &asset)? else { return refuse(BadPath::Unknown) };
    let rule = if query.is_some() { rule.for_page("") } else { rule };
    let below_asset = |part: &Part| match &query {
        Some(query) => format!("{}?{query}", part.encoded()),
        None => part.encoded(),
    };
    match &part {
        Part::Base => {
            let info = Site::of(config, request)?.asset_url(&asset) + &below_asset(&Part::Info);
            return answer(Answer::empty(303).with_header("location", info));
        }
        Part::Info => prepare_document_request(config, request, Some((&asset, &rule)))?,
        Part::Manifest(_) => prepare_document_request(config, request, None)?,
        // An image within `openSize` needs no check. It is not redirected either, since the rule's
        // `location` may be meant only for users who have access.
        Part::Image(image) if !rule.is_open() && rule.is_open_at(image) => {}
        Part::Image(_) => {
            if let Some(instead) =
                authorize_image(config, request, &tenant, &rule, &below_asset(&part))?
            {
                return answer(instead);
            }
        }
    }
    request.set_path(&asset.backend_path(config, &tenant, &part))?;
    request.set_query(query.as_deref())?;
    // A manifest's server may need the public address, to write the ids of its images.
    if !matches!(part, Part::Manifest(_)) {
        links::remove_forwarding_headers(request)?;
    }
    request.remove_header("cookie")?;
    request.remove_header("authorization")?;
    Ok(Flow::Proceed)
}

/// Returns the refusal or redirect to send in place of the image, if any. A session cookie or the client's
/// address gives access. An access token does not, because pages of other sites can get tokens.
fn authorize_image(
    config: &Iiif,
    request: &Request,
    tenant: &str,
    rule: &Rule,
    below_asset: &str,
) -> Result<Option<Answer>> {
    if !rule.is_open() {
        let cookies = SessionCookie::all(request, tenant)?;
        let decision =
            decide(config, request, rule, cookies.iter().flat_map(|cookie| &cookie.session))?;
        if decision != Decision::Granted {
            return Ok(Some(Answer::text(decision.status(), "This image is restricted")));
        }
        let renewed = match cookies.iter().find(|cookie| cookie.is_due_for_extension()) {
            Some(cookie) => {
                cookie.extend(&Site::of(config, request)?, &Catalog::load()?.settings)?
            }
            None => None,
        };
        request.set_note(PRIVATE_NOTE, renewed.unwrap_or_default())?;
    }
    let Some(location) = &rule.location else { return Ok(None) };
    let mut url = describe::url_of(&Site::of(config, request)?, location);
    if location.is_image_service() {
        url += below_asset;
    }
    Ok(Some(Answer::empty(302).with_header("location", url)))
}

fn prepare_document_request(
    config: &Iiif,
    request: &Request,
    info: Option<(&Asset, &Rule)>,
) -> Result<()> {
    let mut document = Document {
        asset: info.map(|(asset, _)| asset.id()),
        is_granted: None,
        if_none_match: request.header("if-none-match"),
    };
    if let Some((_, rule)) = info.filter(|(_, rule)| !rule.is_open())
        && Catalog::load()?.settings.legacy_info_status
    {
        let sessions = token::any_sessions(request)?;
        document.is_granted = Some(decide(config, request, rule, &sessions)? == Decision::Granted);
    }
    PARTIAL_HEADERS.iter().try_for_each(|name| request.remove_header(name))?;
    request.set_header("accept-encoding", "identity")?;
    request.set_note(DOCUMENT_NOTE, serde_json::to_vec(&document)?)
}

pub fn on_response(config: &Iiif, request: &Request, response: &Response) -> Result<Flow> {
    links::make_public(config, request, response)?;
    if let Some(cookie) = request.note(PRIVATE_NOTE) {
        make_private(response, "private, no-cache")?;
        if !cookie.is_empty() {
            response.append_header("set-cookie", cookie)?;
        }
    } else if let Some(note) =
        request.note(DOCUMENT_NOTE).filter(|_| (200..300).contains(&response.status()))
    {
        return rewrite(&Site::of(config, request)?, response, serde_json::from_slice(&note)?);
    }
    Ok(Flow::Proceed)
}

fn make_private(response: &Response, cache_control: &str) -> Result<()> {
    SHARED_CACHE_HEADERS.iter().try_for_each(|name| response.remove_header(name))?;
    response.set_header("cache-control", cache_control)
}

fn rewrite(site: &Site, response: &Response, document: Document) -> Result<Flow> {
    let mut body = Vec::new();
    if site.request.method() != "HEAD" {
        let Some(mut json) = document::read(response) else {
            return answer(Answer::text(
                502,
                "The image server's document is too large, or no JSON object",
            ));
        };
        match document.asset.as_deref().and_then(Asset::from_id) {
            Some(asset) => inject::into_info(site, &asset, &mut json)?,
            None => inject::into_manifest(site, &mut json)?,
        }
        body = serde_json::to_vec(&json)?;
    }
    let tag = format!("\"{}\"", secret::hash(&body));
    response.set_body(&body)?;
    response.remove_header("content-encoding")?;
    response.remove_header("last-modified")?;
    if let Some(is_granted) = document.is_granted {
        make_private(response, "private, no-store")?;
        response.set_status(if is_granted { 200 } else { 401 })?;
    } else if !body.is_empty() {
        response.set_header("etag", format!("W/{tag}"))?;
        if document.if_none_match.is_some_and(|known| known.contains(&tag)) {
            response.set_body([])?;
            response.set_header("etag", format!("W/{tag}"))?;
            response.set_status(304)?;
        }
    }
    Ok(Flow::Proceed)
}
