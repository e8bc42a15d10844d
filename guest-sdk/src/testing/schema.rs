//! Does to a config what the gateway does for the keywords `x-oribi-key` and `x-oribi-http`.

use serde_json::Value;

use super::{imports::outbound::origin_of, state::State};

/// The gateway refuses a schema that is deeper, or recursive.
const MAX_DEPTH: usize = 64;

/// Moves the config's keys into the host, and grants the origins of its URLs.
pub(super) fn apply(schema: &Value, config: &mut Value, state: &mut State) {
    Walk { root: schema, state }.visit(schema, config, "", 0);
}

struct Walk<'a> {
    root: &'a Value,
    state: &'a mut State,
}

impl Walk<'_> {
    fn visit(&mut self, schema: &Value, value: &mut Value, pointer: &str, depth: usize) {
        if depth > MAX_DEPTH || !schema.is_object() {
            return;
        }
        let target =
            schema["$ref"].as_str().and_then(|to| self.root.pointer(to.strip_prefix('#')?));
        let branches = ["allOf", "anyOf", "oneOf"].map(|keyword| schema[keyword].as_array());
        for other in branches.into_iter().flatten().flatten().chain(target) {
            self.visit(other, value, pointer, depth + 1);
        }
        match value {
            Value::String(key) if schema["x-oribi-key"] == true => {
                let key = std::mem::replace(key, pointer.into());
                self.state.keys.entry(pointer.into()).or_insert(key);
            }
            Value::String(url) if schema["x-oribi-http"] == true => {
                self.state.grants.extend(origin_of(url).map(|origin| format!("http:{origin}")));
            }
            Value::Object(members) => members.iter_mut().for_each(|(name, member)| {
                let own = schema["properties"].get(name).unwrap_or(&schema["additionalProperties"]);
                let name = name.replace('~', "~0").replace('/', "~1");
                self.visit(own, member, &format!("{pointer}/{name}"), depth + 1);
            }),
            Value::Array(items) => items.iter_mut().enumerate().for_each(|(index, item)| {
                let own = schema["prefixItems"].get(index).unwrap_or(&schema["items"]);
                self.visit(own, item, &format!("{pointer}/{index}"), depth + 1);
            }),
            _ => {}
        }
    }
}
