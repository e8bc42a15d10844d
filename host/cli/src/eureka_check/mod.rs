//! `oribi eureka check`: reads a running installation, and says what would not work behind the gateway.
//! It logs no user in, since that would start a session or count as a failed login.

mod modules;
mod realms;

use std::{collections::BTreeMap, sync::Arc};

use oribi_control::eureka::{Managers, tenant_name_problem};
use serde::Serialize;
use serde_json::json;

use crate::{
    error::{Error, Result},
    settings::{
        as_setting,
        eureka::{Eureka, all_managers_are_needed},
    },
    terminal::{Format, printable},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Report what in a running Eureka installation would not work behind Oribi. It changes nothing, and
    /// takes the same Eureka flags and environment variables as `oribi serve`.
    #[command(mut_args = |flag: clap::Arg| if flag.get_id() == "json" { flag } else { as_setting(flag) })]
    Check {
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        settings: Box<Eureka>,
    },
}

#[derive(Default, Serialize)]
struct Report {
    /// What would not work.
    problems: Vec<String>,
    /// What would work differently, or depends on a setting that this command cannot see.
    notes: Vec<String>,
}

pub async fn run(Command::Check { format, settings }: Command) -> Result<()> {
    let (eureka, keycloak) =
        settings.managers()?.zip(settings.keycloak()).ok_or_else(all_managers_are_needed)?;
    let (secrets, mut report) = (Arc::new(settings.secrets()?), Report::default());
    let managers = Managers::new(eureka, keycloak.clone(), secrets.clone());
    let unreadable =
        |error| Error::Unsuccessful(printable(&format!("the managers cannot be read: {error}")));
    let reading = managers.read().await.map_err(unreadable)?;
    if let Err(error) = keycloak.admin_token(&secrets).await {
        report.notes.push(format!("The managers would be read with no token, since {error}."));
    }

    let mut applications = BTreeMap::new();
    for id in reading.tenants.values().flat_map(|tenant| &tenant.applications) {
        if !applications.contains_key(id) {
            applications.insert(id, managers.application(id).await.map_err(unreadable)?);
        }
    }
    let module_count = modules::check_all(
        applications.values(),
        &reading,
        settings.module_url.as_ref(),
        &mut report,
    )
    .await;
    for (name, tenant) in &reading.tenants {
        if let Some(cause) = tenant_name_problem(name) {
            report.problems.push(format!("The tenant {name:?} would not be served: {cause}."));
            continue;
        }
        let own = tenant.applications.iter().filter_map(|id| applications.get(id));
        let own = own
            .flat_map(|application| &application.modules)
            .map(|it| (it.id.clone(), it.clone()))
            .collect();
        modules::check_tenant_modules(name, &own, &mut report);
        realms::check(name, &own, &keycloak, &secrets, &mut report).await;
    }

    let (tenant_count, problem_count) = (reading.tenants.len(), report.problems.len());
    let labelled = |label, lines: &[String]| {
        Vec::from_iter(lines.iter().map(|it| format!("{label}: {}", printable(it))))
    };
    let summary = format!(
        "Tenants: {tenant_count}. Applications in use: {}. Modules: {module_count}. Problems: {problem_count}.",
        applications.len()
    );
    let lines =
        [labelled("problem", &report.problems), labelled("note", &report.notes), vec![summary]];
    format.either(&json!(report), &lines.concat())?;
    match problem_count {
        0 => Ok(()),
        _ => Err(Error::Unsuccessful("the installation would not work as it is".into())),
    }
}
