//! A request as its handler sees it, and the usual answers.

use std::{collections::BTreeMap, ops::Deref, sync::Arc};

use http::{HeaderValue, StatusCode, header::LOCATION};
use oribi_gateway::LocalRequest;
use oribi_http::Reply;
use oribi_sandbox::Eviction;
use serde::{
    Serialize,
    de::{DeserializeOwned, IgnoredAny},
};

use crate::{
    Shared,
    db::Db,
    error::{Result, failed, invalid, unprocessable},
    permissions::Definitions,
};

pub struct Call {
    pub shared: Arc<Shared>,
    pub request: LocalRequest,
}

impl Deref for Call {
    type Target = LocalRequest;

    fn deref(&self) -> &LocalRequest {
        &self.request
    }
}

impl Call {
    /// There are few connections, so none may be held while a hash or a module is awaited.
    pub async fn read(&self) -> Result<Db> {
        Ok(Db::new(self.snapshot.services.store.read_records().await?, &self.tenant))
    }

    pub async fn write(&self) -> Result<Db> {
        Ok(Db::new(self.snapshot.services.store.write_records().await?, &self.tenant))
    }

    pub async fn definitions(&self, db: &mut Db) -> Result<Arc<Definitions>> {
        self.shared.definitions.current(db).await
    }

    /// The record id in the path. UUIDs are the same in either case.
    pub fn id(&self) -> String {
        self.param("id").to_lowercase()
    }

    /// Unknown fields are kept or ignored, as `T` says.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_str(&self.text()?).map_err(|error| match error.is_data() {
            true => unprocessable("invalid.body", error),
            false => invalid(error),
        })
    }

    /// For a record in which a misspelt field would be taken for an empty one. `known` are the fields
    /// that clients may send, whether or not `T` reads them.
    pub fn strict_json<T: DeserializeOwned>(&self, known: &[&str]) -> Result<T> {
        let fields: BTreeMap<String, IgnoredAny> = self.json()?;
        if let Some(field) = fields.keys().find(|field| !known.contains(&field.as_str())) {
            let hint = oribi_input::suggestion(field, known.iter().copied()).unwrap_or_default();
            return Err(unprocessable("invalid.body", format!("{field}: unknown field{hint}")));
        }
        self.json()
    }

    /// For a body with a password, which serde's message could quote.
    pub fn secret_json<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_str(&self.text()?).map_err(|error| {
            let (line, column) = (error.line(), error.column());
            invalid(format!(
                "Bad JSON, or a field of the wrong type, at line {line} column {column}"
            ))
        })
    }

    /// The body as plain JSON, in whichever way it was saved.
    fn text(&self) -> Result<String> {
        oribi_input::plain_json(&self.body).map_err(invalid)
    }

    /// For a change that auth cannot tell from the request's path and tenant.
    pub fn evict_cached_users(&self, tenant: &str) {
        self.snapshot.evict_everywhere(Eviction::Users(tenant.into()));
    }

    pub fn now_ms(&self) -> u64 {
        self.snapshot.services.clock.now_ms()
    }

    pub fn created(&self, id: &str, value: &impl Serialize) -> Result<Reply> {
        let mut reply = Reply { status: StatusCode::CREATED, ..ok(value)? };
        let location = HeaderValue::try_from(format!("{}/{id}", self.path));
        reply.headers.extend(location.map(|location| (LOCATION, location)));
        Ok(reply)
    }
}

pub fn ok(value: &impl Serialize) -> Result<Reply> {
    Ok(Reply::new(StatusCode::OK, "application/json", serde_json::to_vec(value).map_err(failed)?))
}

pub fn no_content() -> Result<Reply> {
    Ok(Reply::empty(StatusCode::NO_CONTENT))
}
