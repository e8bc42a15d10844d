//! Access rules, which say what roles an asset requires. However many rules there are, finding an asset's
//! rule takes at most one read for its id, and one for each length of prefix in use.

use oribi_sdk::prelude::*;
use serde_with::skip_serializing_none;

use crate::{
    Iiif,
    asset::Asset,
    catalog::{CACHE_TTL, Catalog, Roles},
    size::longest_edge,
    text::Text,
};

pub const PREFIX: &str = "rule/";
/// The store has one key under this prefix for each length that a prefix rule has ever had.
pub const LENGTH_PREFIX: &str = "prefix-length/";

#[skip_serializing_none]
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Rule {
    /// `space/name`, or a prefix of that followed by `*`.
    pub asset: String,
    /// Any one of these roles gives access. With none, the asset is open.
    pub roles: Roles,
    /// The whole image is open up to this longest edge.
    pub open_size: Option<u32>,
    /// The image's full size in pixels. With it, `open_size` can also be applied to requests such as
    /// `pct:10` and `200,`.
    pub width: Option<u32>,
    pub height: Option<u32>,
    /// What viewers may show to users who are denied.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub substitute: Vec<Resource>,
    /// Where to redirect users who have access.
    pub location: Option<Resource>,
}

#[skip_serializing_none]
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Resource {
    /// A URL, or another asset's `space/name`.
    pub id: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub label: Option<Text>,
}

impl Resource {
    pub fn asset(&self) -> Option<Asset> {
        let is_url = |asset: &Asset| asset.space.ends_with(':') && asset.name.starts_with('/');
        Asset::from_id(&self.id).filter(|asset| !is_url(asset))
    }

    pub fn is_image_service(&self) -> bool {
        self.kind.starts_with("ImageService")
    }
}

/// The store key of a rule. Some backends ignore case, so two ids that differ only in case share a key.
pub fn key(asset: &str) -> String {
    format!("{PREFIX}{}", fold_case(asset))
}

/// Converts to lower case letter by letter, so that the result for a prefix is a prefix of the result for
/// the whole. `str::to_lowercase` breaks that, since it treats a final sigma differently.
pub fn fold_case(text: &str) -> String {
    text.chars().flat_map(char::to_lowercase).map(|c| if c == 'ς' { 'σ' } else { c }).collect()
}

impl Rule {
    pub fn stored(asset: &str) -> Result<Option<Self>> {
        Ok(store::get(&key(asset))?.map(|bytes| serde_json::from_slice(&bytes)).transpose()?)
    }

    /// The rule that applies to an asset. With none, the asset is not served.
    pub fn of(config: &Iiif, asset: &Asset) -> Result<Option<Self>> {
        let Ok((name, suffix)) = config.pages.split(&asset.name) else { return Ok(None) };
        let image = format!("{}/{name}", asset.space);
        let rule = Self::of_id(&image)?.filter(|rule| rule.includes_host_of(&image));
        if suffix.is_empty() {
            return Ok(rule);
        }
        // A rule for the page itself dates from before `pages` was configured. Ignoring it could open the
        // page unnoticed, so such a page is not served.
        let has_own_rule = Self::of_id(&asset.id())?
            .is_some_and(|own| own.asset.trim_end_matches('*').len() > image.len());
        Ok(rule.filter(|_| !has_own_rule).map(|rule| rule.for_page(suffix)))
    }

    /// For an id that is a URL, whether the rule's pattern includes the whole host. A host has many
    /// spellings, so a rule for all hosts would let a client get round the rule of a single image.
    fn includes_host_of(&self, id: &str) -> bool {
        let Some((_, url)) = id.split_once("://") else { return true };
        let path = url.split_once('/').map_or("", |(_, path)| path);
        self.asset.trim_end_matches('*').len() >= id.len() - path.len()
    }

    /// Adapts an image's rule to one of its pages, whose size is not known.
    pub fn for_page(mut self, suffix: &str) -> Self {
        let services = self.location.iter_mut().filter(|location| location.is_image_service());
        services.for_each(|service| service.id += suffix);
        Self { width: None, height: None, ..self }
    }

    fn of_id(id: &str) -> Result<Option<Self>> {
        let load = || Ok::<_, Error>(serde_json::to_vec(&Self::find(id)?)?);
        Ok(serde_json::from_slice(&cache::get_or_load(&format!("asset/{id}"), CACHE_TTL, load)?)?)
    }

    fn find(id: &str) -> Result<Option<Self>> {
        let lower = fold_case(id);
        let prefixes = prefix_lengths()?
            .into_iter()
            .rev()
            .filter_map(|length| Some(format!("{}*", lower.get(..length)?)));
        for pattern in [lower.clone()].into_iter().chain(prefixes) {
            if let Some(rule) = Self::stored(&pattern)? {
                // The match may differ in case. To a backend that heeds case that is another image, which
                // this rule must not open.
                return Ok(id.starts_with(rule.asset.trim_end_matches('*')).then_some(rule));
            }
        }
        Ok(Catalog::load()?.settings.open_by_default.then(Self::default))
    }

    pub fn is_open(&self) -> bool {
        self.roles.is_empty()
    }

    /// Whether anyone may make this image request: the asset is open, or the request is for the whole image
    /// within `open_size`.
    pub fn is_open_at(&self, [region, size, ..]: &[String; 4]) -> bool {
        let is_small = |limit: u32| {
            longest_edge(size, self.width.zip(self.height))
                .is_some_and(|edge| edge.round() <= f64::from(limit))
        };
        self.is_open() || (region == "full" && self.open_size.is_some_and(is_small))
    }
}

/// The lengths that prefix rules have had, in ascending order.
fn prefix_lengths() -> Result<Vec<usize>> {
    let load = || {
        let entries = store::entries(LENGTH_PREFIX, None, u32::MAX)?;
        let lengths = entries.iter().filter_map(|(key, _)| key[LENGTH_PREFIX.len()..].parse().ok());
        Ok::<_, Error>(serde_json::to_vec(&lengths.collect::<Vec<usize>>())?)
    };
    Ok(serde_json::from_slice(&cache::get_or_load(LENGTH_PREFIX, CACHE_TTL, load)?)?)
}

#[cfg(test)]
mod tests {
    use oribi_sdk::testing::{Exchange, Host};

    use super::*;

    /// The pattern of the rule that applies to `id`, in a tenant that has rules for `patterns`.
    fn applied(patterns: &[&str], id: &str) -> Option<String> {
        let host = Host::<Iiif>::new(json!({})).unwrap();
        for pattern in patterns {
            let rule = json!({ "asset": pattern, "roles": [] }).to_string();
            let mut request = Exchange::new("POST", "/iiif-auth/rules").with_body(rule);
            assert_eq!(host.serve(&mut request).unwrap().status, 201, "{pattern}");
        }
        Rule::of(&Iiif::default(), &Asset::from_id(id).unwrap()).unwrap().map(|rule| rule.asset)
    }

    #[test]
    fn an_exact_rule_wins_and_then_the_longest_prefix() {
        let applied = |id| applied(&["1/*", "1/map*", "1/map-1"], id);
        assert_eq!(applied("1/map-1").unwrap(), "1/map-1");
        assert_eq!(applied("1/map-2").unwrap(), "1/map*");
        assert_eq!(applied("1/photo").unwrap(), "1/*");
        assert_eq!(applied("2/photo"), None);
    }

    #[test]
    fn an_id_in_another_case_does_not_fall_back_to_a_wider_rule() {
        assert_eq!(applied(&["1/*", "1/secret"], "1/SECRET"), None);
    }

    #[test]
    fn an_id_that_is_a_url_needs_a_rule_that_includes_its_host() {
        let id = "1/https://a.example/b";
        assert_eq!(applied(&["1/*"], id), None);
        assert_eq!(applied(&["1/https://a.example/*"], id).unwrap(), "1/https://a.example/*");
    }
}
