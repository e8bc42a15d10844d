//! Runs a plan as a job, whose progress is stored step by step.

use std::sync::Arc;

use oribi_catalog::{Action, Module, Step, is_ready};
use tokio::task::JoinSet;

use super::{
    Installer, ModuleChange, Protection,
    order::{self, Task},
    step::is_permissions_module,
};
use crate::{
    error::{ApiError, Result, invalid},
    state::{
        Change,
        records::{Job, JobStep, Stage, timestamp},
    },
};

/// How many jobs are kept for each tenant. Older ones are deleted when a new one starts.
const MAX_JOBS_KEPT: usize = 1000;

pub struct Runner {
    installer: Arc<Installer>,
    job: Job,
    tasks: Vec<Arc<Task>>,
    protection: Arc<Protection>,
}

impl Installer {
    /// Stores the job, with every step pending.
    pub async fn prepare(
        self,
        steps: &[Step],
        module_changes: Vec<ModuleChange>,
        protection: Protection,
    ) -> Result<Runner> {
        let modules = steps
            .iter()
            .map(|step| JobStep { step: step.clone(), message: None, stage: Stage::Pending })
            .collect();
        let job = Job {
            id: uuid::Uuid::new_v4().to_string(),
            complete: false,
            start_date: timestamp(),
            end_date: None,
            modules,
        };

        let mut state = self.control.state().await;
        let tasks = order::tasks(&state, module_changes, &protection);
        let kept = state.jobs.get(&self.tenant).into_iter().flat_map(|jobs| jobs.keys().rev());
        let dropped = kept
            .skip(MAX_JOBS_KEPT - 1)
            .map(|id| Change::DeleteJob { tenant: self.tenant.clone(), id: id.clone() });
        let old = &state.tenant(&self.tenant)?.record;
        let mut record = old.clone();
        protection.reset_earlier_waits(&mut record);
        let changes: Vec<_> = dropped
            .chain((record.withheld != old.withheld).then_some(Change::PutTenant(record)))
            .chain([Change::PutJob { tenant: self.tenant.clone(), job: job.clone() }])
            .collect();
        state.commit(changes).await?;
        drop(state);
        Ok(Runner {
            installer: Arc::new(self),
            job,
            protection: protection.into(),
            tasks: tasks.into_iter().map(Arc::new).collect(),
        })
    }

    /// With `ignoreErrors`, a job goes on after a failed step. This refuses a later step that relied on
    /// it.
    async fn check_still_possible(
        &self,
        step: &Step,
        change: &ModuleChange,
        failed: &[Arc<Task>],
    ) -> Result<()> {
        let Some(module) = change.module().filter(|_| !failed.is_empty()) else { return Ok(()) };
        let skipped = |other: &Module| invalid(format!("Skipped, since {} failed", other.id));
        for other in failed.iter().map(|task| &task.change) {
            let is_displaced = other.displaces.iter().any(|displaced| displaced.id == module.id);
            let shares_interface = |stayed: &Arc<Module>| {
                stayed.offers().any(|offered| module.offers().any(|own| own.id == offered.id))
            };
            let has_conflict = change.to.is_some()
                && other.to.is_none()
                && other.from.as_ref().is_some_and(shares_interface);
            if let Some(other) = other.module().filter(|_| is_displaced || has_conflict) {
                return Err(skipped(other));
            }
        }
        if self.options.dep_check
            && !is_ready(step, module, &self.control.state().await.tenant(&self.tenant)?.modules)
        {
            return Err(invalid("Skipped, since a step that it depends on failed"));
        }
        Ok(())
    }

    async fn save(&self, job: &Job) -> Result<()> {
        self.state_to_change()
            .await?
            .commit([Change::PutJob { tenant: self.tenant.clone(), job: job.clone() }])
            .await
    }
}

impl Runner {
    pub fn id(&self) -> &str {
        &self.job.id
    }

    /// Runs the job, and returns each step's error message, if any. A failure stops the job unless
    /// `ignoreErrors` is set, and completed steps are not rolled back.
    pub async fn run(mut self) -> Result<Vec<Option<String>>> {
        let outcome = self.run_stages().await;
        if let Err(error) = &outcome {
            tracing::warn!(
                "install {} for tenant {} failed: {:?}",
                self.job.id,
                self.installer.tenant,
                error.to_string()
            );
            // Clients take a job with no message for a success, so the last step gets the error.
            if let Some(last) = self
                .job
                .modules
                .iter()
                .all(|step| step.message.is_none())
                .then(|| self.job.modules.last_mut())
                .flatten()
            {
                last.message = Some(error.to_string());
            }
        }
        (self.job.complete, self.job.end_date) = (true, Some(timestamp()));
        self.installer.save(&self.job).await?;
        outcome.map(|()| self.job.modules.into_iter().map(|step| step.message).collect())
    }

    async fn run_stages(&mut self) -> Result<()> {
        if self.installer.options.deploy {
            self.deploy().await?;
        }
        self.invoke().await?;
        for task in self.tasks.iter().filter(|task| self.job.modules[task.index].message.is_none())
        {
            let upgraded = task
                .change
                .to
                .as_ref()
                .filter(|to| task.change.from.is_some() && is_permissions_module(to));
            if let Some(permissions_module) = upgraded {
                self.installer.announce_all(permissions_module).await?;
            }
        }
        if self.installer.options.deploy {
            self.undeploy().await?;
        }
        self.job
            .modules
            .iter_mut()
            .filter(|step| step.message.is_none())
            .for_each(|step| step.stage = Stage::Done);
        Ok(())
    }

    async fn deploy(&mut self) -> Result<()> {
        for step in self.job.modules.iter_mut().filter(|step| step.step.action != Action::Disable) {
            step.stage = Stage::Deploy;
        }
        self.installer.save(&self.job).await?;

        let control = &self.installer.control;
        let mut launches = Vec::new();
        for step in self.job.modules.iter_mut().filter(|step| step.stage == Stage::Deploy) {
            launches.push(async move {
                control
                    .ensure_running(&step.step.id)
                    .await
                    .inspect_err(|error| step.message = Some(error.to_string()))
            });
        }
        futures_util::future::join_all(launches).await.into_iter().collect()
    }

    async fn undeploy(&mut self) -> Result<()> {
        for task in &self.tasks {
            let Some(from) = task
                .change
                .from
                .as_ref()
                .filter(|_| self.job.modules[task.index].message.is_none())
            else {
                continue;
            };
            self.job.modules[task.index].stage = Stage::Undeploy;
            self.installer.save(&self.job).await?;
            self.installer.control.stop_if_unused(&from.id).await?;
        }
        Ok(())
    }

    async fn invoke(&mut self) -> Result<()> {
        let Self { installer, job, tasks, protection } = self;
        let (mut waiting, mut active, mut failed) =
            (tasks.clone(), Vec::<Arc<Task>>::new(), Vec::new());
        let mut running = JoinSet::new();
        let mut first_error = None;
        loop {
            while active.len() < installer.options.parallel && first_error.is_none() {
                let is_free = |at: &usize| {
                    !active
                        .iter()
                        .chain(&waiting[..*at])
                        .any(|earlier| waiting[*at].follows(earlier))
                };
                let Some(task) = (0..waiting.len()).find(is_free).map(|at| waiting.remove(at))
                else {
                    break;
                };
                job.modules[task.index].stage = Stage::Invoke;
                if let Err(error) = installer.save(job).await {
                    first_error = Some(error);
                    break;
                }
                active.push(task.clone());
                running.spawn(attempt(
                    installer.clone(),
                    job.modules[task.index].step.clone(),
                    task,
                    failed.clone(),
                    protection.clone(),
                ));
            }
            let Some(finished) = running.join_next().await else {
                return first_error.map_or(Ok(()), Err);
            };
            let (task, outcome) = finished.map_err(|error| ApiError::Failed(error.to_string()))?;
            active.retain(|other| other.index != task.index);
            match outcome {
                Ok(()) => job.modules[task.index].stage = Stage::Done,
                Err(error) => {
                    job.modules[task.index].message = Some(error.to_string());
                    failed.push(task);
                    if !installer.options.ignore_errors {
                        first_error.get_or_insert(error);
                    }
                }
            }
            if !active.is_empty() {
                first_error = first_error.or(installer.save(job).await.err());
            }
        }
    }
}

async fn attempt(
    installer: Arc<Installer>,
    step: Step,
    task: Arc<Task>,
    failed: Vec<Arc<Task>>,
    protection: Arc<Protection>,
) -> (Arc<Task>, Result<()>) {
    let outcome = match installer.check_still_possible(&step, &task.change, &failed).await {
        Ok(()) => installer.perform(&task.change, &protection).await,
        Err(error) => Err(error),
    };
    (task, outcome)
}
