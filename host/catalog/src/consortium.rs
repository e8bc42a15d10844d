//! Tenants that belong together, and the ways in which a request may move between them.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Pattern, SUPERTENANT};

const MAX_MEMBERS: usize = 1000;
const MAX_EDGES: usize = 10_000;
const MAX_PATHS: usize = 256;
/// The limit is low because delegated permissions are carried in tokens.
const MAX_DELEGATES: usize = 100;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Consortium {
    #[serde(default)]
    pub id: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The central tenant. It is a member whether or not `members` lists it.
    pub central: String,
    pub members: Vec<String>,
    #[serde(default)]
    pub edges: Vec<Edge>,
}

/// Allows requests to switch from one member to another.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Edge {
    pub from: String,
    pub to: String,
    /// The paths of the requests that may switch. They do not limit the calls that those requests'
    /// handlers make.
    pub paths: Vec<Pattern>,
    /// Maps each permission that is granted in the target tenant to the one that the user must hold in
    /// their home tenant.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub delegates: BTreeMap<String, String>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {cause}")]
pub struct InvalidConsortium {
    field: String,
    cause: String,
}

fn ensure(
    holds: bool,
    field: impl ToString,
    cause: impl ToString,
) -> Result<(), InvalidConsortium> {
    if holds {
        return Ok(());
    }
    Err(InvalidConsortium { field: field.to_string(), cause: cause.to_string() })
}

impl Consortium {
    /// Every member once, the central tenant first.
    pub fn tenants(&self) -> impl Iterator<Item = &str> {
        let others = self.members.iter().filter(|member| **member != self.central);
        [&self.central].into_iter().chain(others).map(String::as_str)
    }

    pub fn has(&self, tenant: &str) -> bool {
        self.tenants().any(|member| member == tenant)
    }

    pub fn edge(&self, from: &str, to: &str) -> Option<&Edge> {
        self.edges.iter().find(|edge| edge.from == from && edge.to == to)
    }

    /// Checks the members and the edges. `refusal_reason` says why a tenant cannot join, if it cannot.
    pub fn validate(
        &self,
        refusal_reason: impl Fn(&str) -> Option<String>,
    ) -> Result<(), InvalidConsortium> {
        ensure(self.members.len() <= MAX_MEMBERS, "members", format!("more than {MAX_MEMBERS}"))?;
        ensure(self.edges.len() <= MAX_EDGES, "edges", format!("more than {MAX_EDGES}"))?;
        let may_join = |field: &str, tenant: &str| {
            ensure(tenant != SUPERTENANT, field, "supertenant cannot be in a consortium")?;
            refusal_reason(tenant).map_or(Ok(()), |cause| ensure(false, field, cause))
        };
        may_join("central", &self.central)?;
        for (index, member) in self.members.iter().enumerate() {
            let field = format!("members[{index}]");
            may_join(&field, member)?;
            let is_new = !self.members[..index].contains(member);
            ensure(is_new, field, format!("{member} is listed twice"))?;
        }
        let mut pairs = BTreeMap::new();
        for (index, edge) in self.edges.iter().enumerate() {
            self.validate_edge(edge, &format!("edges[{index}]"))?;
            if let Some(earlier) = pairs.insert((&edge.from, &edge.to), index) {
                let cause = format!("edges[{earlier}] has the same from and to. Join their paths");
                ensure(false, format!("edges[{index}]"), cause)?;
            }
        }
        Ok(())
    }

    fn validate_edge(&self, edge: &Edge, field: &str) -> Result<(), InvalidConsortium> {
        let field = |name| format!("{field}.{name}");
        for (name, tenant) in [("from", &edge.from), ("to", &edge.to)] {
            ensure(self.has(tenant), field(name), format!("{tenant} is not a member"))?;
        }
        ensure(edge.from != edge.to, field("to"), "is the same as from")?;
        ensure(
            (1..=MAX_PATHS).contains(&edge.paths.len())
                && edge.paths.iter().all(|path| path.as_str().starts_with('/')),
            field("paths"),
            format!("must list 1 to {MAX_PATHS} patterns that start with /"),
        )?;
        let is_name = |name: &String| !name.is_empty() && !name.contains(['*', '\n']);
        ensure(
            edge.delegates.len() <= MAX_DELEGATES
                && edge.delegates.iter().all(|(there, home)| is_name(there) && is_name(home)),
            field("delegates"),
            format!("must map up to {MAX_DELEGATES} permission names, with no wildcards"),
        )
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn validate(fields: Value) -> Result<(), InvalidConsortium> {
        let mut json = json!({ "central": "hub", "members": ["a", "b"] });
        json.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        let consortium: Consortium = serde_json::from_value(json).unwrap();
        consortium.validate(|tenant| (tenant == "taken").then(|| "is taken".into()))
    }

    fn edge(from: &str, to: &str) -> Value {
        json!({ "from": from, "to": to, "paths": ["/*"] })
    }

    #[test]
    fn the_central_tenant_is_a_member_without_being_listed() {
        assert_eq!(validate(json!({ "edges": [edge("a", "hub"), edge("hub", "a")] })), Ok(()));
    }

    #[test]
    fn each_fault_is_told_with_its_field() {
        let mut wildcard = edge("a", "b");
        wildcard["delegates"] = json!({ "users.*": "home" });
        for (fields, expected) in [
            (json!({ "central": "supertenant" }), "central: supertenant cannot be"),
            (json!({ "members": ["a", "taken"] }), "members[1]: is taken"),
            (json!({ "members": ["a", "a"] }), "members[1]: a is listed twice"),
            (json!({ "edges": [edge("a", "c")] }), "edges[0].to: c is not a member"),
            (json!({ "edges": [edge("a", "a")] }), "edges[0].to: is the same as from"),
            (json!({ "edges": [edge("a", "b"), edge("a", "b")] }), "edges[1]: edges[0] has the"),
            (json!({ "edges": [wildcard] }), "edges[0].delegates: must map"),
        ] {
            let error = validate(fields).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
