use std::sync::Arc;

use oribi_catalog::ModuleId;
use oribi_gateway::OnFailure;
use oribi_sandbox::Program;

use crate::{
    error::{Result, invalid},
    state::{State, TenantState, records::FilterRecord},
};

const MAX_LEVEL_BYTES: usize = 32;

/// Whether a filter, and its shadow, can run with some settings. It holds what it needs, so that
/// the components can be asked while the state is unlocked.
pub struct FilterCheck {
    programs: Vec<Arc<Program>>,
    record: FilterRecord,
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
        if let Some(Ok(live)) = tenant.bindings.get(id.product()).map(|binding| &binding.filter) {
            let mut kept = live.program().config_schema.secrets(&live.settings().config);
            let still_given = live.program().config_schema.secrets(&record.config);
            kept.retain(|secret| still_given.contains(secret));
            for program in &programs {
                let hidden = program.config_schema.secrets(&record.config);
                if !kept.iter().all(|secret| hidden.contains(secret)) {
                    return Err(invalid(format!(
                        "config: {} would show a value that is a secret now. Give that field another value",
                        program.id()
                    )));
                }
            }
        }
        Ok(Self::of_programs(programs, record))
    }

    pub fn of_programs(programs: Vec<Arc<Program>>, record: FilterRecord) -> Self {
        Self { programs, record }
    }

    pub async fn run(self) -> Result<()> {
        if self.record.level.as_ref().is_some_and(|level| level.len() > MAX_LEVEL_BYTES) {
            return Err(invalid(format!(
                "level: longer than the limit of {MAX_LEVEL_BYTES} bytes"
            )));
        }
        for program in &self.programs {
            let guarding_hook = program.hooks.iter().find(|hook| hook.guards());
            let objection = guarding_hook
                .map(|hook| format!("exports `{hook}`"))
                .or(program.manifest.guard.then(|| "is a guard".into()));
            if let (Some(objection), Some(OnFailure::Open)) = (objection, self.record.on_failure) {
                return Err(invalid(format!(
                    "onFailure: cannot be \"open\" for {}, which {objection}",
                    program.id()
                )));
            }
            let checked = self.record.settings_for(program).check(program).await;
            checked
                .map_err(|error| invalid(format!("{} cannot be enabled. {error}", program.id())))?;
        }
        Ok(())
    }
}
