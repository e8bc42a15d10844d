//! The HTML that people and viewers get. Every text in it is escaped here.

use oribi_sdk::{prelude::*, secret};
use serde_json::Value;

use crate::{
    origin::Origin,
    site::Site,
    text::{Languages, Text},
};

const STYLE: &str = include_str!("page.css");
const CLOSE_BUTTON: &str = "document.getElementById('close').onclick = () => window.close();";

pub struct Page {
    label: Option<Text>,
    pub heading: Text,
    pub note: Text,
    /// The viewer that will learn of the login.
    pub viewer: Option<Origin>,
    action: Action,
}

pub enum Action {
    Confirm {
        url: String,
        code: String,
        label: Text,
    },
    /// A button closes the tab.
    Close,
    /// So does time, once the user has been able to read it.
    CloseSoon,
    CloseAtOnce,
}

fn escape(text: &str) -> String {
    let entities = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;"), ("'", "&#39;")];
    entities.iter().fold(text.into(), |text: String, (from, to)| text.replace(from, to))
}

/// JSON that can end neither a script element nor a line of one.
fn script_json(value: &Value) -> String {
    let escapes = ['<', '>', '&', '\u{2028}', '\u{2029}'];
    escapes
        .iter()
        .fold(value.to_string(), |json, c| json.replace(*c, &format!("\\u{:04x}", u32::from(*c))))
}

/// `rules` are added to a policy under which only the page's own script and style count.
fn html(status: u16, rules: &str, write: impl FnOnce(&str) -> String) -> Result<Answer> {
    let nonce = secret::generate()?;
    let policy = format!(
        "default-src 'none'; base-uri 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'{rules}"
    );
    Ok(Answer { body: write(&nonce).into(), ..Answer::empty(status) }
        .with_header("content-type", "text/html; charset=utf-8")
        .with_header("content-security-policy", policy)
        .with_header("referrer-policy", "no-referrer"))
}

/// The token service's page, which a viewer frames. With no origin to trust, it posts nothing.
pub fn post_message(message: Option<(&Value, &Origin)>) -> Result<Answer> {
    html(200, "", |nonce| {
        let script = message.map(|(message, origin)| {
            let (message, origin) = (script_json(message), script_json(&origin.as_str().into()));
            format!(
                "<script nonce=\"{nonce}\">window.parent.postMessage({message}, {origin});</script>"
            )
        });
        format!("<!doctype html>\n<title>Access token</title>\n{}\n", script.unwrap_or_default())
    })
}

impl Page {
    pub fn new(label: Option<&Text>, heading: &str, note: &str, action: Action) -> Self {
        Self {
            label: label.cloned(),
            heading: Text::english(heading),
            note: Text::english(note),
            viewer: None,
            action,
        }
    }

    pub fn render(&self, site: &Site, status: u16) -> Result<Answer> {
        let languages = Languages::of(site.request);
        let element = |start: &str, text: &Text, separator: &str| {
            let (name, (language, strings)) =
                (start.split(' ').next().unwrap_or(start), text.choose(&languages));
            let (open, close) =
                (format!("<{start} lang=\"{language}\" dir=\"auto\">"), format!("</{name}>"));
            let between =
                if separator.is_empty() { format!("{close}\n{open}") } else { separator.into() };
            format!(
                "{open}{}{close}\n",
                strings.iter().map(|text| escape(text)).collect::<Vec<_>>().join(&between)
            )
        };
        let close =
            |text| format!("<button type=\"button\" id=\"close\" lang=\"en\">{text}</button>");
        let (actions, timer) = match &self.action {
            Action::Confirm { url, code, label } => {
                let (url, submit, cancel) =
                    (escape(url), element("button type=\"submit\"", label, " "), close("Cancel"));
                let field =
                    format!("<input type=\"hidden\" name=\"singleUseToken\" value=\"{code}\">");
                (
                    format!(
                        "<form class=\"actions\" method=\"post\" action=\"{url}\">\n{field}\n{submit}{cancel}</form>"
                    ),
                    "",
                )
            }
            other => {
                let timer = match other {
                    Action::CloseAtOnce => "window.close();",
                    Action::CloseSoon => "setTimeout(() => window.close(), 20000);",
                    _ => "",
                };
                (format!("<div class=\"actions\">{}</div>", close("Close this tab")), timer)
            }
        };
        let main = [
            self.label
                .as_ref()
                .map(|label| element("p class=\"label\"", label, " "))
                .unwrap_or_default(),
            element("h1", &self.heading, "<br>"),
            element("p", &self.note, ""),
            actions,
            self.viewer.as_ref().map(viewer_line).unwrap_or_default(),
        ];
        let (language, title) =
            (self.heading.choose(&languages).0, escape(&self.heading.plain(&languages)));
        let page = html(status, "; frame-ancestors 'none'", |nonce| {
            let (main, script) = (main.concat(), [CLOSE_BUTTON, timer].concat());
            format!(
                include_str!("page.html"),
                language = language,
                title = title,
                nonce = nonce,
                style = STYLE,
                main = main,
                script = script
            )
        })?;
        Ok(page.with_header("x-frame-options", "DENY"))
    }
}

fn viewer_line(origin: &Origin) -> String {
    format!(
        "<p class=\"viewer\" lang=\"en\">Asked for by the viewer at {}</p>",
        escape(origin.authority())
    )
}
