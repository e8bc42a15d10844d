//! `oribi filter test`: runs a file of cases, and prints how each went.

use std::{path::Path, time::Duration};

use oribi_harness::{
    Component,
    cases::{self, Timing},
};
use serde_json::{Value, json};

use crate::{
    error::{Error, Result},
    terminal::{Column, print, table},
};

const TIMINGS: &[Column] = &[
    ("CALL", "/call"),
    ("FIRST", "/first"),
    ("MEDIAN", "/median"),
    ("P99", "/p99"),
    ("MEMORY", "/memory"),
    ("SAMPLES", "/samples"),
];

pub fn run(component: &Component, file: &Path, is_timed: bool) -> Result<()> {
    let reports = if is_timed {
        cases::bench_file(component, file)
    } else {
        cases::run_file(component, file)
    }?;
    for report in &reports {
        let has_passed = report.differences.is_empty();
        print(&format!("{}  {}", if has_passed { "ok  " } else { "FAIL" }, report.name))?;
        let mut lines = report.differences.clone();
        lines.extend(report.logs.iter().filter(|_| !has_passed).map(|line| format!("log: {line}")));
        if !report.timings.is_empty() {
            lines.extend(
                table(&report.timings.iter().map(row).collect(), TIMINGS).lines().map(Into::into),
            );
        }
        lines.iter().try_for_each(|line| print(&format!("      {line}")))?;
    }
    match (reports.iter().filter(|report| !report.differences.is_empty()).count(), reports.len()) {
        (0, total) => print(&format!("{total} of {total} cases passed")),
        (failed, total) => Err(Error::Cases { failed, total }),
    }
}

fn row(timing: &Timing) -> Value {
    let micros = |time: Duration| format!("{:.1} µs", time.as_secs_f64() * 1e6);
    json!({
        "call": timing.call,
        "first": micros(timing.first),
        "median": micros(timing.median),
        "p99": micros(timing.p99),
        "memory": format!("{} KiB", timing.memory_bytes >> 10),
        "samples": timing.samples,
    })
}
