//! A user, and the password that belongs to them.

use chrono::{DateTime, NaiveDate, NaiveDateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use serde_with::skip_serializing_none;

use crate::{
    db::{Db, Record},
    error::{Result, unprocessable},
    hasher::Hash,
    listing::Listed,
    username,
};

const MAX_USER_BYTES: usize = 64 << 10;
const EXPIRATION: &str = "expirationDate";
/// Near misspellings of these fields are refused. They would otherwise be stored like any unknown
/// field, and silently have no effect.
const FIELDS_WITH_AN_EFFECT: [&str; 3] = ["username", "active", EXPIRATION];
pub const SHADOW: &str = "shadow";

#[skip_serializing_none]
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct User {
    #[serde(default)]
    pub id: String,
    pub username: Option<String>,
    #[serde(default)]
    pub active: bool,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// All other fields, which are kept as the client gave them.
    #[serde(flatten)]
    pub rest: Map<String, Value>,
}

impl Record for User {
    const KIND: &str = "user";

    fn key(&self) -> &str {
        &self.id
    }

    fn alias(&self) -> Option<String> {
        self.username.as_deref().map(username::folded)
    }

    /// An expired user is read as inactive, as in mod-users, so that login, auth and queries all agree.
    fn after_load(self) -> Self {
        let end = self.rest.get(EXPIRATION).and_then(Value::as_str).and_then(parse_time);
        Self { active: self.active && end.is_none_or(|end| end > Utc::now()), ..self }
    }
}

impl Listed for User {
    const COLLECTION: &str = "users";
    const ALIAS_INDEX: &str = "username";
    const INDEXES: &[&str] = &[
        "id",
        "username",
        "active",
        "type",
        "barcode",
        "externalSystemId",
        "patronGroup",
        "departments",
        "personal.*",
        "customFields.*",
    ];

    fn aliases_for(name: &str) -> Vec<String> {
        vec![name.into(), username::folded(name)]
    }
}

impl User {
    pub fn is_shadow(&self) -> bool {
        self.kind.as_deref() == Some(SHADOW)
    }

    pub fn is_shadow_from(&self, home: &str) -> bool {
        self.is_shadow()
            && self
                .rest
                .get("customFields")
                .is_some_and(|fields| fields["originaltenantid"] == home)
    }

    /// Finds a user by the name in lower case, and then by the folded name. The first release allowed
    /// two names that fold alike, and this order finds each of those users by their own spelling.
    pub async fn by_name(db: &mut Db, name: &str) -> Result<Option<Self>> {
        let (exact, folded) = (db.by_alias(name).await?, username::folded(name));
        match exact {
            None if folded != name.to_lowercase() => db.by_alias(&folded).await,
            exact => Ok(exact),
        }
    }

    /// Another user who is stored under this user's folded name.
    pub async fn look_alike(&self, db: &mut Db) -> Result<Option<Self>> {
        let Some(alias) = self.alias() else { return Ok(None) };
        Ok(db.by_alias::<Self>(&alias).await?.filter(|other| other.id != self.id))
    }

    /// Stores a user without checks, so their name must be unchanged. If another user has the folded
    /// name, this one stays under their name in lower case.
    pub async fn put(&self, db: &mut Db) -> Result<()> {
        match self.look_alike(db).await? {
            Some(_) => {
                db.put_with_alias(self, self.username.as_deref().map(str::to_lowercase)).await
            }
            None => db.put(self).await,
        }
    }

    /// Stores a new or changed user, if what is new in it is well formed and its name is free.
    pub async fn save(&self, db: &mut Db) -> Result<()> {
        let old = db.get::<Self>(&self.id).await?.unwrap_or_default();
        self.check_fields(&old).map_err(|cause| unprocessable("invalid.user", cause))?;
        if let Some(name) = self.username.as_ref().filter(|_| self.username != old.username) {
            let is_others = |other: Self| other.id != self.id;
            if self.look_alike(db).await?.is_some()
                || db.by_alias(name).await?.is_some_and(is_others)
            {
                return Err(unprocessable(
                    "duplicate.username",
                    "User with this username already exists",
                ));
            }
            username::check(name)?;
        }
        self.put(db).await
    }

    fn check_fields(&self, old: &Self) -> Result<(), String> {
        if self.rest.contains_key("password") {
            return Err("password: set it with POST /authn/credentials".into());
        }
        if serde_json::to_vec(self).is_ok_and(|json| json.len() > MAX_USER_BYTES) {
            return Err(format!("A user may have at most {MAX_USER_BYTES} bytes"));
        }
        for (field, value) in &self.rest {
            let is_time = value.is_null()
                || value.as_str().is_some_and(|text| text.is_empty() || parse_time(text).is_some());
            if field == EXPIRATION && !is_time && old.rest.get(field) != Some(value) {
                return Err(format!("{field}: must be a time such as 2030-01-31T12:00:00Z"));
            }
            let is_misspelling = |right: &&str| {
                right != field
                    && strsim::osa_distance(&right.to_lowercase(), &field.to_lowercase()) <= 1
            };
            if let Some(right) = FIELDS_WITH_AN_EFFECT.into_iter().find(is_misspelling)
                && !old.rest.contains_key(field)
            {
                return Err(format!("{field}: unknown field (did you mean `{right}`?)"));
            }
        }
        Ok(())
    }
}

/// Parses a time or a date. FOLIO's clients write offsets with and without a colon. Without an offset
/// the time is in UTC, and a date alone means midnight in UTC.
fn parse_time(text: &str) -> Option<DateTime<Utc>> {
    let without_offset = || text.parse::<NaiveDateTime>().ok();
    let date = || text.parse::<NaiveDate>().ok()?.and_hms_opt(0, 0, 0);
    text.parse().ok().or_else(|| Some(without_offset().or_else(date)?.and_utc()))
}

/// A user's password hash, and their count of failed logins. The store seals these records.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Credential {
    pub user_id: String,
    pub hash: Hash,
    /// Wrong passwords in a row.
    pub failures: u32,
    pub last_failure_ms: u64,
}

impl Credential {
    pub fn new(user_id: &str, hash: Hash) -> Self {
        Self { user_id: user_id.into(), hash, failures: 0, last_failure_ms: 0 }
    }
}

impl Record for Credential {
    const KIND: &str = oribi_store::SEALED_KIND;

    fn key(&self) -> &str {
        &self.user_id
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn user(fields: Value) -> User {
        serde_json::from_value(fields).unwrap()
    }

    #[test]
    fn an_expired_user_is_read_as_inactive() {
        for (end, is_active) in [("2001-01-01", false), ("2999-01-01", true), ("", true)] {
            let stored = user(json!({ "active": true, "expirationDate": end }));
            assert_eq!(stored.after_load().active, is_active, "{end}");
        }
    }

    #[test]
    fn times_are_read_as_folios_clients_write_them() {
        for text in [
            "2030-01-31T02:00:00+02:00",
            "2030-01-31T02:00:00.000+0200",
            "2030-01-31T00:00:00",
            "2030-01-31",
        ] {
            assert_eq!(
                parse_time(text).unwrap().to_rfc3339(),
                "2030-01-31T00:00:00+00:00",
                "{text}"
            );
        }
    }

    #[test]
    fn a_field_that_would_silently_have_no_effect_is_refused() {
        for (fields, cause) in [
            (json!({ "password": "a" }), "password: set it with POST /authn/credentials"),
            (json!({ "actve": false }), "actve: unknown field (did you mean `active`?)"),
            (json!({ "expirationDate": "soon" }), "expirationDate: must be a time"),
        ] {
            let error = user(fields).check_fields(&User::default()).unwrap_err();
            assert!(error.starts_with(cause), "{error}");
        }
    }

    #[test]
    fn a_faulty_field_that_is_stored_already_may_stay() {
        let stored = user(json!({ "actve": false, "expirationDate": "soon" }));
        assert_eq!(stored.check_fields(&stored), Ok(()));
    }
}
