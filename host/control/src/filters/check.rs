//! Checks whether a filter can run with a tenant's settings.

use std::{collections::HashMap, sync::Arc};

use oribi_catalog::ModuleId;
use oribi_gateway::OnFailure;
use oribi_sandbox::{Program, SetupError};

use crate::{
    Control,
    error::{Result, invalid},
    state::{State, TenantState, records::FilterRecord},
};

const MAX_LEVEL_BYTES: usize = 32;

/// A pending check that a filter and its shadow can run with some settings. It owns what it needs, so
/// that it can call the components while the state is unlocked.
pub struct FilterCheck {
    programs: Vec<Arc<Program>>,
    record: FilterRecord,
    /// The program that already runs with exactly this config. It may keep running even if config
    /// validation has since become stricter.
    running: Option<Arc<Program>>,
}

impl FilterCheck {
    pub fn new(
        state: &State,
        tenant: &TenantState,
        id: &ModuleId,
        record: FilterRecord,
    ) -> Result<Self> {
        let program = |id: &ModuleId| match state.components.get(id) {
            Some(component) => component
                .program
                .clone()
                .map_err(|cause| invalid(format!("{id} does not load: {cause}"))),
            None => Err(invalid(format!("{id} is not a registered Wasm filter"))),
        };
        let programs =
            [id].into_iter().chain(&record.shadow).map(program).collect::<Result<Vec<_>>>()?;
        let mut running = None;
        if let Some(Ok(live)) = tenant.bindings.get(id.product()).map(|binding| &binding.filter) {
            running = (live.settings().config == record.config).then(|| live.program().clone());
            let mut kept = live.program().config_schema.secrets(&live.settings().config);
            let still_given = live.program().config_schema.secrets(&record.config);
            kept.retain(|secret| still_given.contains(secret));
            let keys_in =
                |program: &Program, config| program.config_schema.keys(config).into_values();
            let keys = Vec::from_iter(keys_in(live.program(), &live.settings().config));
            for program in &programs {
                let host_only_keys = Vec::from_iter(keys_in(program, &record.config));
                if keys.iter().any(|key| kept.contains(key) && !host_only_keys.contains(key)) {
                    return Err(invalid(format!(
                        "config: {} would see a key that only the host has now. Give that field another value",
                        program.id()
                    )));
                }
                let hidden = program.config_schema.secrets(&record.config);
                if !kept.iter().all(|secret| hidden.contains(secret)) {
                    return Err(invalid(format!(
                        "config: {} would show a value that is a secret now. Give that field another value",
                        program.id()
                    )));
                }
            }
        }
        Ok(Self { running, ..Self::of_programs(programs, record) })
    }

    pub fn of_programs(programs: Vec<Arc<Program>>, record: FilterRecord) -> Self {
        Self { programs, record, running: None }
    }

    pub async fn run(self) -> Result<()> {
        if self.record.level.as_ref().is_some_and(|level| level.len() > MAX_LEVEL_BYTES) {
            return Err(invalid(format!(
                "level: longer than the limit of {MAX_LEVEL_BYTES} bytes"
            )));
        }
        for program in &self.programs {
            let guarding_hook = program.hooks.iter().find(|hook| hook.guards());
            let reason = guarding_hook
                .map(|hook| format!("exports `{hook}`"))
                .or(program.manifest.guard.then(|| "is a guard".into()));
            if let (Some(reason), Some(OnFailure::Open)) = (reason, self.record.on_failure) {
                return Err(invalid(format!(
                    "onFailure: cannot be \"open\" for {}, which {reason}",
                    program.id()
                )));
            }
            let is_running = self.running.as_ref().is_some_and(|it| Arc::ptr_eq(it, program));
            match self.record.settings_for(program).check(program).await {
                Err(SetupError::Config(_)) if is_running => {}
                checked => checked.map_err(|error| {
                    invalid(format!("{} cannot be enabled. {error}", program.id()))
                })?,
            }
        }
        Ok(())
    }
}

impl Control {
    /// Logs a warning for each stored config that a bundled filter would now refuse. The bundled filters
    /// are upgraded with the binary, and a new version may be stricter.
    pub(crate) async fn warn_of_outdated_configs(&self) {
        let (snapshot, mut verdicts) = (self.current.load_full(), HashMap::new());
        let filters = snapshot.tenants.values().flat_map(|tenant| {
            let loaded = tenant.bindings.iter().filter_map(|binding| binding.filter.clone().ok());
            loaded.map(|filter| (tenant.id.clone(), filter))
        });
        let bundled =
            Vec::from_iter(filters.filter(|(_, filter)| filter.program().id().is_bundled()));
        drop(snapshot);
        for (tenant, filter) in bundled {
            let (program, settings) = (filter.program(), filter.settings());
            let key = (program.id().clone(), settings.config.to_string());
            if !verdicts.contains_key(&key) {
                verdicts.insert(key.clone(), settings.check(program).await);
            }
            if let Some(Err(SetupError::Config(cause))) = verdicts.get(&key) {
                tracing::warn!(
                    "{} in tenant {tenant} runs on with a config that would now be refused. {cause}",
                    program.id()
                );
            }
        }
    }
}
