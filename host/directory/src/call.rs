//! A request as its handler sees it, and helpers for the usual responses.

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
    /// Takes a connection for reading. The store has few, so a handler must not hold one while it
    /// awaits a password hash or a call to a module.
    pub async fn read(&self) -> Result<Db> {
        Ok(Db::new(self.snapshot.services.store.read_records().await?, &self.tenant))
    }

    pub async fn write(&self) -> Result<Db> {
        Ok(Db::new(self.snapshot.services.store.write_records().await?, &self.tenant))
    }

    pub async fn definitions(&self, db: &mut Db) -> Result<Arc<Definitions>> {
        self.shared.definitions.current(db).await
    }

    /// The record id in the path, in lower case, since the case of a UUID does not count.
    pub fn id(&self) -> String {
        self.param("id").to_lowercase()
    }

    /// Parses the body. `T` decides whether unknown fields are kept or ignored.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_str(&self.text()?).map_err(|error| match error.is_data() {
            true => unprocessable("invalid.body", error),
            false => invalid(error),
        })
    }

    /// Parses the body and refuses unknown fields, so that a misspelt field is not taken for an empty
    /// one. `known` lists the fields that clients may send, whether or not `T` reads them.
    pub fn strict_json<T: DeserializeOwned>(&self, known: &[&str]) -> Result<T> {
        let fields: BTreeMap<String, IgnoredAny> = self.json()?;
        if let Some(field) = fields.keys().find(|field| !known.contains(&field.as_str())) {
            let hint = oribi_input::suggestion(field, known.iter().copied()).unwrap_or_default();
            return Err(unprocessable("invalid.body", format!("{field}: unknown field{hint}")));
        }
        self.json()
    }

    /// Parses a body that holds a password. The error leaves out serde's message, which could quote it.
    pub fn secret_json<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_str(&self.text()?).map_err(|error| {
            let (line, column) = (error.line(), error.column());
            invalid(format!(
                "Bad JSON, or a field of the wrong type, at line {line} column {column}"
            ))
        })
    }

    /// The body as UTF-8 JSON without comments, whichever encoding it came in.
    fn text(&self) -> Result<String> {
        oribi_input::plain_json(&self.body).map_err(invalid)
    }

    /// Makes the auth filter forget a tenant's cached users, on every node. This is needed after a
    /// change that the filter cannot infer from the request's path and tenant.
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
