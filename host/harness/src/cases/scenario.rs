//! Runs the steps of one case on a harness of its own.

use std::time::Duration;

use super::{
    Report,
    format::{Case, File, Step},
};
use crate::{Component, Decision, Error, Harness, Outcome, outcome::CallCost};

const MAX_REPEATS: u32 = 10_000;

pub(super) struct Scenario {
    harness: Harness,
    steps: Vec<Step>,
}

fn invalid_case(cause: impl Into<String>) -> Error {
    Error::Request(cause.into())
}

impl Scenario {
    pub fn prepare(component: &Component, file: &File, case: &mut Case) -> Result<Self, Error> {
        let steps = case.take_steps(component.hooks())?;
        if steps.iter().all(|step| step.expect.is_none()) {
            return Err(invalid_case("the case has no `expect`"));
        }
        let tenant = case.tenant.as_deref().or(file.tenant.as_deref()).unwrap_or("test");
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
        file.fake.iter().chain(&case.fake).for_each(|fake| fake.add_to(&harness));
        case.store.iter().try_for_each(|(key, value)| harness.store(key, value))?;
        case.secrets.iter().for_each(|(name, value)| harness.set_secret(name, value));
        Ok(Self { harness, steps })
    }

    /// Runs the steps until one does not meet its expectation. Returns the costs of the calls.
    pub fn check(&self, report: &mut Report) -> Vec<CallCost> {
        let mut costs = Vec::new();
        for (index, step) in self.steps.iter().enumerate() {
            let place =
                if self.steps.len() > 1 { format!("step {}: ", index + 1) } else { "".into() };
            let found = self.run_step(step).and_then(|outcomes| {
                report.logs.extend(outcomes.iter().flat_map(|outcome| outcome.logs.clone()));
                costs.extend(outcomes.iter().flat_map(|outcome| outcome.costs.clone()));
                self.differences(step, &outcomes)
            });
            let found = found.unwrap_or_else(|error| vec![error.to_string()]);
            report.differences.extend(found.iter().map(|line| format!("{place}{line}")));
            if !found.is_empty() {
                break;
            }
        }
        costs
    }

    /// Runs the steps again without checking them, and returns the costs of the calls.
    pub fn replay(&self) -> Result<Vec<CallCost>, Error> {
        let mut costs = Vec::new();
        for step in &self.steps {
            costs.extend(self.run_step(step)?.into_iter().flat_map(|outcome| outcome.costs));
        }
        Ok(costs)
    }

    /// Runs one step, and returns the outcome of each repeat. A step that only moves the clock has none.
    fn run_step(&self, step: &Step) -> Result<Vec<Outcome>, Error> {
        let harness = &self.harness;
        step.fake.iter().for_each(|fake| fake.add_to(harness));
        let pause = Duration::try_from_secs_f64(step.advance.unwrap_or_default());
        harness.advance(
            pause.map_err(|_| invalid_case("advance: must be a number of seconds from 0"))?,
        );
        let repeats = step.repeat.unwrap_or(1);
        if !(1..=MAX_REPEATS).contains(&repeats) {
            return Err(invalid_case(format!("repeat: must be from 1 to {MAX_REPEATS}")));
        }
        let once = || match (step.has_request(), step.tick, step.stop, step.hook) {
            (true, false, false, Some(hook)) => {
                Some(step.to_request(harness).and_then(|it| harness.run(hook, it)))
            }
            (true, false, false, None) => {
                Some(step.to_request(harness).and_then(|it| harness.send(it)))
            }
            (false, true, false, _) => Some(harness.tick()),
            (false, false, true, _) => Some(harness.stop()),
            (false, false, false, _) => None,
            _ => Some(Err(invalid_case(
                "a step is a request, a tick or a stop, and only one of these",
            ))),
        };
        (0..repeats).map_while(|_| once()).collect()
    }

    fn differences(&self, step: &Step, outcomes: &[Outcome]) -> Result<Vec<String>, Error> {
        let mut found = match &step.expect {
            Some(expect) => {
                expect.check(step)?;
                expect.differences(outcomes.last(), &self.harness)?
            }
            None => Vec::new(),
        };
        let failure = outcomes.iter().find_map(|outcome| match &outcome.decision {
            Decision::Failed(cause) => Some(cause),
            _ => None,
        });
        let is_expected = step.expect.as_ref().is_some_and(|expect| expect.expects_failure());
        found.extend(
            failure.filter(|_| !is_expected).map(|cause| format!("the filter failed: {cause}")),
        );
        Ok(found)
    }
}
