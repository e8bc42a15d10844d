//! The data key, which seals the store's values. It is generated with the store, and kept in it sealed
//! with the store key, which the operator provides.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};

use crate::{
    StoreError,
    seal::{self, Location, Sealer},
    session::{Session, sql},
};

const LOCATION: Location = &["data_key"];

/// The store keys that the operator provides.
#[derive(Default, Clone)]
pub struct StoreKeys {
    /// The store key. Without one, the data key is stored unsealed, and so protects nothing.
    pub current: Option<String>,
    /// The previous store key. If only this one opens the data key, that is sealed again with
    /// `current`.
    pub former: Option<String>,
}

impl StoreKeys {
    pub fn only(current: &str) -> Self {
        Self { current: Some(current.into()), former: None }
    }

    /// A new store key, which holds 256 random bits.
    pub fn generate() -> Result<String, StoreError> {
        Ok(BASE64.encode(seal::random::<32>()?))
    }
}

/// The data key, as the store holds it.
pub(crate) struct DataKey {
    secret: Vec<u8>,
    /// Whether the stored form matches the current store key: sealed with it, or unsealed if there is
    /// none.
    is_up_to_date: bool,
}

impl DataKey {
    pub fn generate() -> Result<Self, StoreError> {
        Ok(Self { secret: seal::random::<32>()?.into(), is_up_to_date: false })
    }

    pub async fn read(session: &mut Session, keys: &StoreKeys) -> Result<Self, StoreError> {
        let row = sql!(session, optional "SELECT value, is_sealed FROM data_key")?;
        let (value, is_sealed): (Vec<u8>, i64) =
            row.ok_or_else(|| StoreError::Damaged("data_key".into()))?;
        if is_sealed == 0 {
            return Ok(Self { secret: value, is_up_to_date: keys.current.is_none() });
        }
        // A store that has been sealed is never unsealed because a setting went missing.
        let current = keys.current.as_ref().ok_or(StoreError::NoKey)?;
        let open = |key: &String| {
            let secret = Sealer::new(key.as_bytes()).open(LOCATION, value.clone()).ok()?;
            Some(Self { secret, is_up_to_date: key == current })
        };
        [current].into_iter().chain(&keys.former).find_map(open).ok_or(StoreError::WrongKey)
    }

    /// Stores it under the current store key, unless it is so already.
    pub async fn save(&self, session: &mut Session, keys: &StoreKeys) -> Result<(), StoreError> {
        if self.is_up_to_date {
            return Ok(());
        }
        let (value, is_sealed) = match &keys.current {
            Some(key) => (Sealer::new(key.as_bytes()).seal(LOCATION, &self.secret)?, 1_i64),
            None => (self.secret.clone(), 0),
        };
        let replace = "UPDATE data_key SET value = $1, is_sealed = $2,
            to_wipe = CASE to_wipe WHEN 0 THEN 1 ELSE to_wipe END";
        if sql!(session, count replace, &value, is_sealed)? == 0 {
            sql!(session, count "INSERT INTO data_key VALUES ($1, $2, 2)", value, is_sealed)?;
        }
        Ok(())
    }

    pub fn sealer(&self) -> Sealer {
        Sealer::new(&self.secret)
    }
}
