//! A user, and the password that belongs to them.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use serde_with::skip_serializing_none;

use crate::{
    db::{Db, Record},
    error::{Result, unprocessable},
    hasher::Hash,
    listing::Listed,
};

const MAX_USERNAME_BYTES: usize = 255;
const MAX_USER_BYTES: usize = 64 << 10;
/// To auth, a subject that starts so is nobody.
const ANONYMOUS_PREFIX: &str = "UNDEFINED_USER__";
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
    /// Kept as given.
    #[serde(flatten)]
    pub rest: Map<String, Value>,
}

impl Record for User {
    const KIND: &str = "user";

    fn key(&self) -> &str {
        &self.id
    }

    fn alias(&self) -> Option<String> {
        self.username.as_deref().map(str::to_lowercase)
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

    /// Stores a new or changed user, if it is well formed and its name is free.
    pub async fn save(&self, db: &mut Db) -> Result<()> {
        if self.rest.contains_key("password") {
            return Err(unprocessable(
                "invalid.user",
                "password: set it with POST /authn/credentials",
            ));
        }
        if serde_json::to_vec(self).is_ok_and(|json| json.len() > MAX_USER_BYTES) {
            let cause = format!("A user may have at most {MAX_USER_BYTES} bytes");
            return Err(unprocessable("invalid.user", cause));
        }
        if let Some(name) = &self.username {
            check_username(name)?;
            if db.by_alias::<Self>(name).await?.is_some_and(|other| other.id != self.id) {
                return Err(unprocessable(
                    "duplicate.username",
                    "User with this username already exists",
                ));
            }
        }
        db.put(self).await
    }
}

fn check_username(name: &str) -> Result<()> {
    let cause = if !(1..=MAX_USERNAME_BYTES).contains(&name.len()) {
        format!("must have 1 to {MAX_USERNAME_BYTES} bytes")
    } else if name.contains(char::is_control) {
        "must hold no control character".into()
    } else if name.starts_with(ANONYMOUS_PREFIX) {
        format!("must not start with {ANONYMOUS_PREFIX}")
    } else {
        return Ok(());
    };
    Err(unprocessable("invalid.username", format!("username: {cause}")))
}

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
