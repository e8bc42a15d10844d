//! Writes an audit line for every tenant switch, allowed or refused, whatever filters the tenants have.

use oribi_catalog::ModuleId;
use oribi_sandbox::{CallerKind, Exchange, TenantSwitch};
use serde_json::{Value, json};

use super::{Proposal, SwitchRefusal, edges::needed_edge};
use crate::{
    snapshot::Snapshot,
    telemetry::{
        diagnostics::AUDIT_TARGET,
        observer::{Event, Reporter},
    },
};

const MAX_FIELD_BYTES: usize = 200;

pub(super) struct AuditRecord(Value);

fn cut(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_FIELD_BYTES)]
}

impl AuditRecord {
    pub fn new(snapshot: &Snapshot, exchange: &Exchange, proposal: &Proposal) -> Self {
        let from = &*exchange.tenant;
        let origin = exchange.switch.as_ref().map_or(from, |switch| &switch.origin.tenant);
        let caller = exchange.caller.as_ref().filter(|caller| caller.kind != CallerKind::Anonymous);
        let mut record = Self::about(snapshot, exchange, origin, from, &proposal.target);
        record.0["user"] = json!(caller.map(|caller| cut(&caller.subject)));
        record.0["userId"] = json!(caller.and_then(|caller| caller.user_id.as_deref()).map(cut));
        record.0["filter"] = json!(proposal.filter);
        record
    }

    /// For a switched token that has stopped working.
    pub fn of_reuse(snapshot: &Snapshot, exchange: &Exchange, switch: &TenantSwitch) -> Self {
        let origin = &switch.origin;
        let from = switch.hops.iter().nth_back(1).unwrap_or(&origin.tenant);
        let mut record = Self::about(snapshot, exchange, &origin.tenant, from, switch.tenant());
        record.0["user"] = json!(cut(&origin.sub));
        record.0["userId"] = json!(cut(&origin.user_id));
        record
    }

    /// For a call by one of Eureka's modules, with a token that claims to be of `home`.
    pub fn of_module_call(
        snapshot: &Snapshot,
        exchange: &Exchange,
        home: &str,
        module: &ModuleId,
    ) -> Self {
        let mut record = Self::about(snapshot, exchange, cut(home), cut(home), &exchange.tenant);
        record.0["module"] = json!(module);
        record
    }

    fn about(snapshot: &Snapshot, exchange: &Exchange, origin: &str, from: &str, to: &str) -> Self {
        let (start, end) = needed_edge(origin, from, to);
        let consortium =
            snapshot.consortia.get(from).filter(|found| found.edge(start, end).is_some());
        Self(json!({
            "requestId": cut(&exchange.id),
            "method": cut(exchange.method.as_str()),
            "path": cut(&exchange.path),
            "origin": origin,
            "from": from,
            "to": cut(to),
            "user": null,
            "userId": null,
            "filter": null,
            "edge": consortium.map(|consortium| format!("{}:{start}>{end}", consortium.id)),
        }))
    }

    pub fn write(
        mut self,
        exchange: &Exchange,
        reporter: &Reporter,
        refusal: Option<&SwitchRefusal>,
    ) {
        self.0["allowed"] = json!(refusal.is_none());
        if let Some(refusal) = refusal {
            self.0["reason"] = json!(refusal.to_string());
        }
        reporter.report(Event::SwitchChecked(&self.0));
        if !exchange.is_dry_run() {
            tracing::info!(target: AUDIT_TARGET, "switch {}", self.0);
        }
    }
}
