//! The diagnostic log, which goes to stderr.

use std::io;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, prelude::*};

pub fn start_diagnostics(level: LevelFilter) {
    // Libraries' debug output can hold what they send, secrets included.
    let ours_in_detail = Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_target("oribi", level)
        .with_target(oribi_gateway::AUDIT_TARGET, LevelFilter::INFO);
    tracing_subscriber::registry()
        .with(tracing_subscriber::fmt::layer().with_target(false).with_writer(io::stderr))
        .with(ours_in_detail)
        .init();
}
