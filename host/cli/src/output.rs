//! The diagnostic log, which goes to stderr.

use std::{
    io,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use oribi_gateway::telemetry::diagnostics::{self, ADMIN_AUDIT_TARGET, AUDIT_TARGET, LineWriter};
use tracing::{Metadata, level_filters::LevelFilter};
use tracing_subscriber::{
    filter::Targets,
    fmt::{MakeWriter, writer::OptionalWriter},
    prelude::*,
};

/// Whether audit lines for admin changes are written. The demo turns them off during its setup.
static SHOWS_ADMIN_AUDIT: AtomicBool = AtomicBool::new(true);

pub fn show_admin_audit(is_shown: bool) {
    SHOWS_ADMIN_AUDIT.store(is_shown, Relaxed);
}

struct Stderr;

impl MakeWriter<'_> for Stderr {
    type Writer = OptionalWriter<LineWriter>;

    fn make_writer(&self) -> Self::Writer {
        OptionalWriter::some(LineWriter::default())
    }

    fn make_writer_for(&self, line: &Metadata<'_>) -> Self::Writer {
        let is_admin_audit = line.target() == ADMIN_AUDIT_TARGET;
        let is_shown = !is_admin_audit || SHOWS_ADMIN_AUDIT.load(Relaxed);
        is_shown.then_some(LineWriter { is_admin_audit }).into()
    }
}

pub fn start_diagnostics(level: LevelFilter) -> io::Result<()> {
    diagnostics::start_writing()?;
    // Libraries log only warnings and errors, because their debug output can hold secrets that they send.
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
