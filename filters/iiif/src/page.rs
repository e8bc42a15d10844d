//! Renders the HTML pages from the askama templates in `templates/`, which escape every value.

use askama::Template;
use oribi_sdk::{prelude::*, secret};
use serde_json::Value;

use crate::{
    origin::Origin,
    site::Site,
    text::{Languages, Text},
};

/// A page that a person sees in the tab that their viewer has opened.
pub struct Page {
    /// The name of the institution.
    label: Option<Text>,
    pub heading: Text,
    pub note: Text,
    /// The viewer that will learn of the login.
    pub viewer: Option<Origin>,
    action: Action,
}

/// What the user can do on a page.
pub enum Action {
    /// A button with this label posts the single-use `code` to `url`.
    Confirm { url: String, code: String, label: Text },
    /// A button closes the tab.
    Close,
    /// As `Close`, but the tab also closes by itself once the user has had time to read it.
    CloseSoon,
    /// As `Close`, but the tab also closes by itself as soon as it has loaded.
    CloseAtOnce,
}

/// A [`Page`] with each text in the language that suits the browser best.
#[derive(Template)]
#[template(path = "page.html")]
struct PageTemplate<'a> {
    nonce: &'a str,
    label: Option<Localized<'a>>,
    heading: Localized<'a>,
    note: Localized<'a>,
    form: Option<Form<'a>>,
    viewer: Option<&'a str>,
    action: &'a Action,
}

struct Localized<'a> {
    language: &'a str,
    lines: &'a [String],
}

struct Form<'a> {
    url: &'a str,
    code: &'a str,
    label: Localized<'a>,
}

#[derive(Template)]
#[template(path = "token.html")]
struct TokenTemplate<'a> {
    nonce: &'a str,
    message: Option<(&'a Value, &'a Origin)>,
}

/// askama looks in this module for the template filters that it does not have itself.
mod filters {
    /// Writes a value as JSON for use inside a `<script>`. askama's `json` escapes the characters that
    /// could end the element. This also escapes the two that older JavaScript reads as line breaks.
    #[askama::filter_fn]
    pub fn script_json<T: serde::Serialize>(
        value: T,
        _: &dyn askama::Values,
    ) -> askama::Result<String> {
        let json = askama::filters::json(value)?.to_string();
        Ok(json.replace('\u{2028}', "\\u2028").replace('\u{2029}', "\\u2029"))
    }
}

/// Makes an HTML response whose Content Security Policy allows only the script and style that have its
/// nonce. `render` gets that nonce, and `more_directives` is appended to the policy.
fn html(
    status: u16,
    more_directives: &str,
    render: impl FnOnce(&str) -> askama::Result<String>,
) -> Result<Answer> {
    let nonce = secret::generate()?;
    let policy = format!(
        "default-src 'none'; base-uri 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'{more_directives}"
    );
    Ok(Answer { body: render(&nonce)?.into(), ..Answer::empty(status) }
        .with_header("content-type", "text/html; charset=utf-8")
        .with_header("content-security-policy", policy)
        .with_header("referrer-policy", "no-referrer"))
}

/// Renders the token service's page, which posts the message to the viewer at the given origin. With `None`
/// the page posts nothing.
pub fn post_message(message: Option<(&Value, &Origin)>) -> Result<Answer> {
    html(200, "", |nonce| TokenTemplate { nonce, message }.render())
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
        let page = html(status, "; frame-ancestors 'none'", |nonce| {
            self.template(&languages, nonce).render()
        })?;
        Ok(page.with_header("x-frame-options", "DENY"))
    }

    fn template<'a>(&'a self, languages: &Languages, nonce: &'a str) -> PageTemplate<'a> {
        let localize = |text: &'a Text| {
            let (language, lines) = text.choose(languages);
            Localized { language, lines }
        };
        let form = match &self.action {
            Action::Confirm { url, code, label } => {
                Some(Form { url, code, label: localize(label) })
            }
            _ => None,
        };
        PageTemplate {
            nonce,
            label: self.label.as_ref().map(localize),
            heading: localize(&self.heading),
            note: localize(&self.note),
            form,
            viewer: self.viewer.as_ref().map(Origin::authority),
            action: &self.action,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_in_any_value_of_a_page_stays_text() {
        let markup = "\"'><b>&";
        let text = Text::english(markup);
        let action =
            Action::Confirm { url: markup.into(), code: markup.into(), label: text.clone() };
        let page = Page::new(Some(&text), markup, markup, action);
        let html = page.template(&Languages::default(), "n").render().unwrap();
        // The heading appears twice, since it is also the title.
        assert_eq!(html.matches("&#34;&#39;&#62;&#60;b&#62;&#38;").count(), 7, "{html}");
        assert!(!html.contains("<b>"), "{html}");
    }

    #[test]
    fn a_posted_message_cannot_end_its_script() {
        let (message, origin) =
            (json!("</script><!--\u{2028}"), Origin::parse("https://a.example").unwrap());
        let html =
            TokenTemplate { nonce: "n", message: Some((&message, &origin)) }.render().unwrap();
        let call =
            r#"postMessage("\u003c/script\u003e\u003c!--\u2028", "https://a.example");</script>"#;
        assert!(html.contains(call), "{html}");
    }
}
