//! `--module-url`, which says where a module listens by its name and version.

use std::str::FromStr;

use oribi_catalog::ModuleId;
use oribi_gateway::upstream::{BadUrl, Endpoint};

#[derive(Debug, Clone)]
pub struct UrlTemplate(String);

#[derive(Debug, thiserror::Error)]
pub enum BadTemplate {
    #[error("the placeholders are {{name}}, {{version}}, {{id}} and {{dashed-version}}")]
    Placeholder,
    #[error(transparent)]
    Url(#[from] BadUrl),
}

impl UrlTemplate {
    fn fill(&self, name: &str, version: &str) -> String {
        let dashed = version.to_ascii_lowercase().replace(['.', '+'], "-");
        let url = self.0.replace("{id}", "{name}-{version}").replace("{dashed-version}", &dashed);
        url.replace("{name}", name).replace("{version}", version)
    }

    /// A module has no URL if its id has a character that could lead to another host or path.
    pub fn url_of(&self, module: &ModuleId) -> Option<String> {
        let is_plain =
            module.product().bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
                && module
                    .version()
                    .bytes()
                    .all(|it| it.is_ascii_alphanumeric() || b"-.+".contains(&it));
        // In a host name, a word after a dot could be a domain.
        let has_no_domain = module
            .version()
            .split('.')
            .all(|part| part.starts_with(|it: char| it.is_ascii_digit()));
        (is_plain && has_no_domain).then(|| self.fill(module.product(), module.version()))
    }
}

impl FromStr for UrlTemplate {
    type Err = BadTemplate;

    fn from_str(text: &str) -> Result<Self, BadTemplate> {
        let template = Self(text.trim().into());
        let sample = template.fill("mod-notes", "1.0.0");
        if sample.contains(['{', '}']) {
            return Err(BadTemplate::Placeholder);
        }
        sample.parse::<Endpoint>()?;
        Ok(template)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(template: &str, id: &str) -> Option<String> {
        template.parse::<UrlTemplate>().unwrap().url_of(&id.parse().unwrap())
    }

    #[test]
    fn a_template_is_filled_from_the_id() {
        let id = "mod-notes-7.0.0-SNAPSHOT.12";
        assert_eq!(url("http://{name}:8081", id).unwrap(), "http://mod-notes:8081");
        assert_eq!(
            url("http://{name}-{dashed-version}", id).unwrap(),
            "http://mod-notes-7-0-0-snapshot-12"
        );
        assert_eq!(url("http://a/{id}/{version}", "b-1.0").unwrap(), "http://a/b-1.0/1.0");
    }

    #[test]
    fn an_id_cannot_choose_another_host() {
        for id in
            ["example.org/-1.0", "example.org-1.0", "a-1.0-b/c", "a@b-1.0", "a-1.0-x.example.org"]
        {
            assert_eq!(url("http://{id}.folio.svc", id), None, "{id}");
        }
    }
}
