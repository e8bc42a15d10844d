//! Test cases in a TOML or JSON file, for filters in any language. `oribi filter test` runs them.

mod bench;
mod expect;
mod format;
mod messages;
mod scenario;

use std::{mem, path::Path};

pub use self::bench::Timing;
use self::{format::File, scenario::Scenario};
use crate::{Component, Error};

/// The result of one test case.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Report {
    /// The case's name.
    pub name: String,
    /// One line for each expectation that was not met. If there are none, the case passed.
    pub differences: Vec<String>,
    /// The filter's log lines.
    pub logs: Vec<String>,
    /// The time and memory of the case's calls. Only [`bench_file`] fills this in, for a case that has
    /// passed.
    pub timings: Vec<Timing>,
}

/// Runs every case in a file, each with a new instance, cache and store.
pub fn run_file(component: &Component, path: impl AsRef<Path>) -> Result<Vec<Report>, Error> {
    run_cases(component, path.as_ref(), false)
}

/// Like [`run_file`], but also repeats each passing case for up to a second, to time its calls.
pub fn bench_file(component: &Component, path: impl AsRef<Path>) -> Result<Vec<Report>, Error> {
    run_cases(component, path.as_ref(), true)
}

fn run_cases(component: &Component, path: &Path, is_timed: bool) -> Result<Vec<Report>, Error> {
    let unreadable = |cause: String| Error::Read { path: path.into(), cause };
    let mut file: File = oribi_input::read_file(path).map_err(|it| unreadable(it.to_string()))?;
    if file.case.is_empty() {
        return Err(unreadable("it holds no case".into()));
    }
    let reports = mem::take(&mut file.case).into_iter().map(|mut case| {
        let (name, differences, logs, timings) = (case.name.clone(), vec![], vec![], vec![]);
        let mut report = Report { name, differences, logs, timings };
        let result = Scenario::prepare(component, &file, &mut case).and_then(|scenario| {
            let costs = scenario.check(&mut report);
            if is_timed && report.differences.is_empty() {
                report.timings = bench::measure(&scenario, &costs)?;
            }
            Ok(())
        });
        report.differences.extend(result.err().map(|error| error.to_string()));
        report
    });
    Ok(reports.collect())
}
