//! The diagnostic log, which goes to stderr.

use std::io;

use oribi_gateway::telemetry::diagnostics::{self, ADMIN_AUDIT_TARGET, AUDIT_TARGET, LineWriter};
use tracing::{Metadata, level_filters::LevelFilter};
use tracing_subscriber::{filter::Targets, fmt::MakeWriter, prelude::*};

struct Stderr;

impl MakeWriter<'_> for Stderr {
    type Writer = LineWriter;

    fn make_writer(&self) -> LineWriter {
        LineWriter::default()
    }

    fn make_writer_for(&self, line: &Metadata<'_>) -> LineWriter {
        LineWriter { is_admin_audit: line.target() == ADMIN_AUDIT_TARGET }
    }
}

pub fn start_diagnostics(level: LevelFilter) -> io::Result<()> {
    diagnostics::start_writing()?;
    // Libraries' debug output can hold what they send, secrets included.
    let ours_in_detail = Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_target("oribi", level)
        .with_target(AUDIT_TARGET, LevelFilter::INFO);
    tracing_subscriber::registry()
        .with(tracing_subscriber::fmt::layer().with_target(false).with_writer(Stderr))
        .with(ours_in_detail)
        .init();
    Ok(())
}
