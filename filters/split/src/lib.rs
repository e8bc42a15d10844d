//! Sends a share of the callers to a group of a service's instances. The choice follows from a hash
//! of the caller, so each stays on one side, on every node and with nothing stored.

use oribi_sdk::{By, prelude::*};

/// Callers fall evenly into this many slots, so a share can be as fine as 0.01 percent.
const SLOTS: u64 = 10_000;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Split {
    /// The name of the group. A service with no such group is left alone.
    #[schemars(length(min = 1))]
    group: String,
    /// The share of callers that go to the group. Raising it moves nobody out of the group.
    #[schemars(range(min = 0, max = 100))]
    percent: f64,
    /// What tells callers apart: `user`, `address`, `tenant` or `header:NAME`.
    #[serde(default)]
    by: By,
}

impl Filter for Split {
    fn manifest() -> Manifest {
        manifest!().name("Traffic split").grant(Grant::Group)
    }
}

impl Pre for Split {
    fn pre(&self, request: &Request) -> Result<Flow> {
        let slots_in_share = (self.percent / 100.0 * SLOTS as f64).round() as u64;
        let is_in_share =
            request.client_key(&self.by).is_some_and(|key| key % SLOTS < slots_in_share);
        if is_in_share && request.groups().contains(&self.group) {
            request.set_group(Some(&self.group))?;
            host::count("sent_to_group", 1)?;
        }
        Ok(Flow::Proceed)
    }
}

export!(Split: pre);

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use oribi_sdk::testing::{Exchange, Host};

    use super::*;

    /// The callers, out of 2,000, who go to the group.
    fn chosen(percent: f64, group: &str) -> BTreeSet<u32> {
        let config = json!({ "group": "canary", "percent": percent, "by": "header:x-user" });
        let host = Host::<Split>::new(config).unwrap();
        let is_chosen = |caller: &u32| {
            let mut exchange = Exchange::get("/").with_header("x-user", caller.to_string());
            exchange.groups = vec![group.into()];
            host.pre(&mut exchange).unwrap();
            exchange.group.is_some()
        };
        (0..2000).filter(is_chosen).collect()
    }

    #[test]
    fn the_share_is_near_its_percentage_and_keeps_its_callers_as_it_grows() {
        let [none, tenth, half, all] = [0.0, 10.0, 50.0, 100.0].map(|it| chosen(it, "canary"));
        assert_eq!((none.len(), all.len()), (0, 2000));
        assert!((160..240).contains(&tenth.len()) && (930..1070).contains(&half.len()));
        assert!(tenth.is_subset(&half));
    }

    #[test]
    fn a_backend_without_the_group_is_left_alone() {
        assert_eq!(chosen(100.0, "other").len(), 0);
    }
}
