//! Reads Okapi's and mod-authtoken's tables, in transactions that cannot write.

use std::collections::BTreeMap;

use oribi_catalog::ModuleId;
use oribi_control::{ImportedTenant, Installation, RefreshToken, TenantDescriptor};
use serde::{Deserialize, de::DeserializeOwned};
use sqlx::{AssertSqlSafe, PgConnection};

use super::{api::Timer, reachable_instance, usable_module};
use crate::{
    error::{Error, Result},
    terminal::print_error,
};

#[derive(Deserialize)]
struct TenantRow {
    descriptor: TenantDescriptor,
    #[serde(default)]
    enabled: BTreeMap<ModuleId, serde::de::IgnoredAny>,
}

fn failed(error: impl ToString) -> Error {
    Error::Import(format!("the source database: {}", error.to_string()))
}

async fn connect(url: &str) -> Result<PgConnection> {
    let mut connection = oribi_store::connect_to_read(url).await.map_err(failed)?;
    sqlx::raw_sql("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
        .execute(&mut connection)
        .await
        .map_err(failed)?;
    Ok(connection)
}

/// Parses a table's rows. The error omits serde's message, which could quote a secret in the `env` table.
fn parse_all<T: DeserializeOwned>(table: &str, rows: &[String]) -> Result<Vec<T>> {
    let unreadable = |_| failed(format!("a row of {table} is not as Okapi writes them"));
    rows.iter().map(|row| serde_json::from_str(row).map_err(unreadable)).collect()
}

pub async fn read(url: &str) -> Result<Installation> {
    let mut connection = connect(url).await?;
    let mut rows = async |query: &'static str| {
        sqlx::query_scalar::<_, String>(query).fetch_all(&mut connection).await.map_err(failed)
    };
    let modules = rows("SELECT modulejson::text FROM modules").await?;
    let tenants = rows("SELECT tenantjson::text FROM tenants").await?;
    let instances = rows("SELECT json::text FROM deployments").await?;
    let env = rows("SELECT json::text FROM env").await?;
    let timers = rows("SELECT json::text FROM timers").await?;
    let timers: Vec<Timer> =
        timers.iter().filter_map(|row| serde_json::from_str(row).ok()).collect();
    Ok(Installation {
        modules: modules.iter().filter_map(|row| usable_module(row)).collect(),
        tenants: parse_all("tenants", &tenants)?
            .into_iter()
            .map(|row| tenant(row, &timers))
            .collect(),
        instances: instances.iter().filter_map(|row| reachable_instance(row)).collect(),
        env: parse_all("env", &env)?,
        replace_authtoken: false,
    })
}

fn tenant(TenantRow { descriptor, enabled }: TenantRow, timers: &[Timer]) -> ImportedTenant {
    if enabled.is_empty() {
        print_error(&format!(
            "warning: the row of tenant {:?} lists no modules. If Okapi shows some, import with --url",
            descriptor.id
        ));
    }
    // A row's id is `tenant_product_number`, and older tenant ids may hold `_` themselves.
    let own_patch = |timer: &Timer| {
        let id = timer.id.strip_prefix(&descriptor.id)?.strip_prefix('_')?;
        let (product, number) = id.rsplit_once('_')?;
        let is_own = number.parse::<u32>().is_ok()
            && enabled.keys().any(|module| module.product() == product);
        Some((id.to_owned(), timer.patch().filter(|_| is_own)?))
    };
    let timers = timers.iter().filter_map(own_patch).collect();
    ImportedTenant {
        descriptor,
        enabled: enabled.into_keys().collect(),
        timers,
        refresh_tokens: Vec::new(),
    }
}

pub async fn refresh_tokens(url: &str, tenant: &str) -> Result<Vec<RefreshToken>> {
    let schema = format!("{tenant}_mod_authtoken").to_lowercase().replace('"', "\"\"");
    let query = format!(
        "SELECT id::text, is_revoked, expires_at FROM \"{schema}\".refresh_tokens WHERE expires_at >= extract(epoch FROM now())"
    );
    let rows: Vec<_> = sqlx::query_as(AssertSqlSafe(query))
        .fetch_all(&mut connect(url).await?)
        .await
        .map_err(failed)?;
    Ok(rows
        .into_iter()
        .map(|(id, is_revoked, expires)| RefreshToken { id, is_revoked, expires })
        .collect())
}
