//! The query parameters of install, upgrade, enable and disable.

use oribi_catalog::{ModuleId, PlanOptions};
use oribi_http::Query;
use regex::{Regex, RegexBuilder};
use serde_json::{Value, json};

use crate::{
    api::versions,
    error::{Result, invalid},
};

const MAX_REGEX_BYTES: usize = 1 << 20;

pub struct Options {
    pub plan: PlanOptions,
    pub simulate: bool,
    pub is_async: bool,
    pub deploy: bool,
    pub purge: bool,
    pub ignore_errors: bool,
    pub dep_check: bool,
    pub parallel: usize,
    /// The parameters in the form that the `_tenant` interface takes.
    pub tenant_parameters: Option<Value>,
    /// Auth filters or guards, by product or id. Clients cannot reach the new modules until these are
    /// enabled.
    pub withhold_until: Vec<String>,
    /// The ids of the modules that the operator is going to replace or disable afterwards.
    pub leaving_next: Vec<String>,
    invoke: Invoke,
}

enum Invoke {
    All,
    None,
    Matching(Regex),
}

fn names(query: &Query, flag: &str) -> Vec<String> {
    let names = query.get(flag).unwrap_or_default().split(',').map(str::trim);
    names.filter(|name| !name.is_empty()).map(Into::into).collect()
}

impl Options {
    pub fn parse(query: &Query) -> Result<Self> {
        let options = Self {
            plan: PlanOptions {
                versions: versions(query)?,
                reinstall: query.flag("reinstall", false)?,
            },
            simulate: query.flag("simulate", false)?,
            is_async: query.flag("async", false)?,
            deploy: query.flag("deploy", false)?,
            purge: query.flag("purge", false)?,
            ignore_errors: query.flag("ignoreErrors", false)?,
            dep_check: query.flag("depCheck", true)?,
            parallel: query.count("parallel")?.unwrap_or(1),
            tenant_parameters: query.get("tenantParameters").map(parameters),
            withhold_until: names(query, "withholdUntil"),
            leaving_next: names(query, "leavingNext"),
            invoke: match query.get("invoke") {
                None | Some("true") => Invoke::All,
                Some("false") => Invoke::None,
                Some(pattern) => {
                    let whole = RegexBuilder::new(&format!("^(?:{pattern})$"))
                        .size_limit(MAX_REGEX_BYTES)
                        .build();
                    Invoke::Matching(whole.map_err(|error| {
                        invalid(format!("Bad format for parameter invoke. {error}"))
                    })?)
                }
            },
        };
        match options.parallel {
            0 => Err(invalid("parallel must be 1 or higher")),
            2.. if !options.dep_check => Err(invalid(
                "Install Option parallel can not be greater than 1 when Install Option depCheck is false",
            )),
            _ => Ok(options),
        }
    }

    /// Whether the module's system interfaces are to be called.
    pub fn invokes(&self, module: &ModuleId) -> bool {
        match &self.invoke {
            Invoke::All => true,
            Invoke::None => false,
            Invoke::Matching(pattern) => pattern.is_match(module.as_str()),
        }
    }
}

fn parameters(text: &str) -> Value {
    let parameter = |pair: &str| match pair.split_once('=') {
        Some((key, "")) => json!({ "key": key }),
        Some((key, value)) => json!({ "key": key, "value": value }),
        None => json!({ "key": pair }),
    };
    text.split(',').filter(|pair| !pair.is_empty()).map(parameter).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(query: &str) -> Result<Options> {
        Options::parse(&Query::parse(query))
    }

    fn refusal(query: &str) -> String {
        parse(query).err().unwrap().to_string()
    }

    #[test]
    fn an_invoke_pattern_must_match_the_whole_id() {
        let options = parse("invoke=mod-a-.*|mod-b").unwrap();
        let invokes = |id: &str| options.invokes(&id.parse().unwrap());
        assert!(invokes("mod-a-1.0.0"));
        assert!(!invokes("mod-b-1.0.0"));
        assert!(!invokes("x-mod-a-1.0.0"));
    }

    #[test]
    fn parallel_steps_need_the_dependency_check() {
        assert_eq!(parse("parallel=4").unwrap().parallel, 4);
        assert!(refusal("parallel=2&depCheck=false").ends_with("depCheck is false"));
    }

    #[test]
    fn at_least_one_step_must_be_allowed_to_run() {
        assert_eq!(refusal("parallel=0"), "parallel must be 1 or higher");
    }

    #[test]
    fn a_tenant_parameter_is_split_at_its_first_equals_sign() {
        let expected = json!([{ "key": "a", "value": "b=c" }, { "key": "d" }, { "key": "e" }]);
        assert_eq!(parameters("a=b=c,d=,,e"), expected);
    }
}
