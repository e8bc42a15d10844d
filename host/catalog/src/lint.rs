//! FOLIO's conventions for permissions, checked across a set of descriptors.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use crate::{ModuleDescriptor, ModuleId, Permission, list};

/// The permission with which Stripes, FOLIO's user interface, shows its Settings link.
const SETTINGS_LINK: &str = "settings.enabled";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Rule {
    Undefined,
    ForeignPrefix,
    CompoundRequired,
    SettingsChain,
    NoDisplayName,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Finding {
    pub module: ModuleId,
    pub rule: Rule,
    pub permission: String,
    pub message: String,
}

/// The permissions that all the checked modules define together.
struct Platform<'a> {
    definitions: BTreeMap<&'a str, &'a Permission>,
    /// For each prefix, how many names each product has under it.
    prefixes: BTreeMap<&'a str, BTreeMap<&'a str, usize>>,
}

fn prefix_of(name: &str) -> &str {
    name.split('.').next().unwrap_or(name)
}

/// The prefix that a product's name implies: `users` for mod-users, and `ui-users` for the front-end
/// module folio_users.
fn natural_prefix(product: &str) -> String {
    match product.strip_prefix("folio_") {
        Some(name) => format!("ui-{name}"),
        None => product.trim_start_matches("mod-").into(),
    }
}

/// The `NAME` of `kind.NAME.enabled`, which Stripes itself checks.
fn stripes_enabled_name<'a>(kind: &str, name: &'a str) -> Option<&'a str> {
    name.strip_prefix(kind)?.strip_prefix('.')?.strip_suffix(".enabled")
}

fn is_checked_by_stripes(name: &str) -> bool {
    name == SETTINGS_LINK
        || ["module", "settings"].iter().any(|kind| stripes_enabled_name(kind, name).is_some())
}

pub fn lint(modules: &[ModuleDescriptor]) -> BTreeSet<Finding> {
    let mut platform = Platform { definitions: BTreeMap::new(), prefixes: BTreeMap::new() };
    for module in modules {
        for permission in list(&module.permission_sets) {
            let name = permission.permission_name.as_str();
            platform.definitions.insert(name, permission);
            if !is_checked_by_stripes(name) {
                *platform
                    .prefixes
                    .entry(prefix_of(name))
                    .or_default()
                    .entry(module.id.product())
                    .or_default() += 1;
            }
        }
    }
    let mut findings = BTreeSet::new();
    for module in modules {
        let mut report = |rule, name: &str, message: Option<String>| {
            let finding = |message| Finding {
                module: module.id.clone(),
                rule,
                permission: name.into(),
                message,
            };
            findings.extend(message.map(finding));
        };
        let entries = module.handlers().chain(list(&module.filters));
        for name in entries.flat_map(|entry| list(&entry.permissions_required)) {
            let definition = platform.definitions.get(name.as_str());
            let undefined =
                definition.is_none().then(|| "is required, but no module defines it".into());
            report(Rule::Undefined, name, undefined);
            let set = definition.filter(|set| !list(&set.sub_permissions).is_empty());
            let advice = "is a set, and a handler requires it. Require an atomic permission";
            report(Rule::CompoundRequired, name, set.map(|_| advice.into()));
        }
        for permission in list(&module.permission_sets) {
            let name = &permission.permission_name;
            report(Rule::ForeignPrefix, name, platform.foreign_prefix(module.id.product(), name));
            report(Rule::SettingsChain, name, platform.broken_chain(permission));
            let is_unnamed =
                permission.display_name.as_ref().is_none_or(|shown| shown.trim().is_empty());
            report(Rule::NoDisplayName, name, is_unnamed.then(|| "has no displayName".into()));
        }
    }
    findings
}

impl Platform<'_> {
    /// Reports a permission whose prefix is not its product's. A shared prefix belongs to the product
    /// that it is named for, or else to the product with the most names under it.
    fn foreign_prefix(&self, product: &str, name: &str) -> Option<String> {
        let (prefix, own) = (prefix_of(name), natural_prefix(product));
        if is_checked_by_stripes(name) || prefix == own {
            return None;
        }
        match (own.starts_with("ui-"), prefix.starts_with("ui-")) {
            (true, _) if product == "folio_stripes-core" => return None,
            (true, _) => {
                return Some(format!(
                    "should start with {own}, as its front-end module defines it"
                ));
            }
            (false, true) => return Some("has a front-end prefix, in a back-end module".into()),
            (false, false) => {}
        }
        let users = self.prefixes.get(prefix)?.iter();
        let (owner, _) =
            users.max_by_key(|(user, count)| (natural_prefix(user) == prefix, **count))?;
        (*owner != product).then(|| format!("has the prefix {prefix}, which belongs to {owner}"))
    }

    /// Reports a settings permission that lacks a member. A page's permission must include
    /// `settings.NAME.enabled`, and that must include `settings.enabled`.
    fn broken_chain(&self, permission: &Permission) -> Option<String> {
        let name = permission.permission_name.as_str();
        if stripes_enabled_name("settings", name).is_some() {
            let is_whole = self.includes(name, |held| held == SETTINGS_LINK);
            return (!is_whole).then(|| format!("does not give {SETTINGS_LINK}"));
        }
        let is_page = name.starts_with("ui-")
            && permission.visible == Some(true)
            && name.split('.').any(|part| part == "settings");
        let is_broken = is_page
            && !self.includes(name, |held| stripes_enabled_name("settings", held).is_some());
        is_broken.then(|| "guards a settings page, but gives no settings.NAME.enabled".into())
    }

    fn includes(&self, name: &str, is_wanted: impl Fn(&str) -> bool) -> bool {
        let (mut seen, mut waiting) = (BTreeSet::new(), vec![name]);
        while let Some(name) = waiting.pop() {
            let members =
                self.definitions.get(name).map_or(&[][..], |set| list(&set.sub_permissions));
            waiting
                .extend(members.iter().map(String::as_str).filter(|member| seen.insert(*member)));
        }
        seen.into_iter().any(is_wanted)
    }
}
