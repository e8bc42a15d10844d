//! Test cases in a TOML or JSON file, for filters in any language. `oribi filter test` runs them.

mod expect;
mod format;

use std::{path::Path, time::Duration};

use self::format::{Case, File};
use crate::{Component, Error, Harness};

const MAX_REPEATS: u32 = 10_000;

/// How one case went.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Report {
    /// The case's name.
    pub name: String,
    /// A line for each way in which the filter differed. With none, the case passed.
    pub differences: Vec<String>,
    /// The filter's log lines.
    pub logs: Vec<String>,
}

/// Runs every case in a file, each with a new instance, cache and store.
pub fn run_file(component: &Component, path: impl AsRef<Path>) -> Result<Vec<Report>, Error> {
    let unreadable = |cause: String| Error::Read { path: path.as_ref().into(), cause };
    let file: File =
        oribi_input::read_file(path.as_ref()).map_err(|error| unreadable(error.to_string()))?;
    if file.case.is_empty() {
        return Err(unreadable("it holds no case".into()));
    }
    let report = |case: &Case| {
        let (differences, logs) = run_case(component, &file, case)
            .unwrap_or_else(|error| (vec![error.to_string()], Vec::new()));
        Report { name: case.name.clone(), differences, logs }
    };
    Ok(file.case.iter().map(report).collect())
}

fn run_case(
    component: &Component,
    file: &File,
    case: &Case,
) -> Result<(Vec<String>, Vec<String>), Error> {
    let tenant = case.tenant.as_deref().or(file.tenant.as_deref()).unwrap_or("test");
    let harness = prepare(component, file, case, tenant)?;
    let hook = match (case.hook, component.hooks()) {
        (Some(hook), _) | (None, &[hook]) => hook,
        _ => {
            return Err(Error::Request(
                "hook: the filter has several, so the case must name one".into(),
            ));
        }
    };
    let repeats = Some(case.repeat.unwrap_or(1)).filter(|count| (1..=MAX_REPEATS).contains(count));
    let repeats = repeats
        .ok_or_else(|| Error::Request(format!("repeat: must be from 1 to {MAX_REPEATS}")))?;
    let request = case.to_request(&harness, tenant)?;
    for _ in 1..repeats {
        harness.run(hook, request.clone())?;
    }
    let outcome = harness.run(hook, request)?;
    Ok((case.expect.differences(&outcome, &harness)?, outcome.logs))
}

fn prepare(
    component: &Component,
    file: &File,
    case: &Case,
    tenant: &str,
) -> Result<Harness, Error> {
    let mut setup = component.setup().tenant(tenant);
    if let Some(config) = case.config.as_ref().or(file.config.as_ref()) {
        setup = setup.config(config.clone());
    }
    if let Some(grants) = case.grants.as_ref().or(file.grants.as_ref()) {
        setup = setup.grants(grants);
    }
    let harness = setup.limits(|limits| *limits = file.limits).start()?;
    if let Some(seconds) = case.time.or(file.time) {
        harness.set_time(Duration::from_secs(seconds));
    }
    for fake in file.fake.iter().chain(&case.fake) {
        harness.fake(
            fake.method.as_deref().unwrap_or("GET"),
            &fake.target,
            fake.response.to_response(),
        );
    }
    for (key, value) in &case.store {
        harness.store(key, value)?;
    }
    Ok(harness)
}
