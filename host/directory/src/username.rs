//! User names. No two users of a tenant may have names that differ only in ways that nobody sees.

use oribi_store::Store;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use crate::{
    db::{Db, Record},
    error::{Result, unprocessable},
    user::User,
};

const MAX_BYTES: usize = 255;
/// The auth filter takes a token whose subject starts with this for an anonymous caller's.
const ANONYMOUS_PREFIX: &str = "UNDEFINED_USER__";

/// The form in which names are compared: in lower case and Unicode's NFKC, without invisible
/// characters, and with single spaces between words.
pub fn folded(name: &str) -> String {
    let visible = name.nfkc().filter(|c| !stringprep::tables::commonly_mapped_to_nothing(*c));
    let lower: String = visible.collect::<String>().to_lowercase().nfkc().collect();
    Vec::from_iter(lower.split_whitespace()).join(" ")
}

/// Checks a new or changed name.
pub fn check(name: &str) -> Result<()> {
    let reorders = |c: char| stringprep::tables::change_display_properties_or_deprecated(c);
    let cause = if name.len() > MAX_BYTES || folded(name).is_empty() {
        format!("must have 1 to {MAX_BYTES} bytes")
    } else if name.contains(char::is_control) || name.nfkc().any(reorders) {
        "must hold no control character".into()
    } else if name.trim() != name {
        "must not start or end with white space".into()
    } else if name.starts_with(ANONYMOUS_PREFIX) {
        format!("must not start with {ANONYMOUS_PREFIX}")
    } else {
        return Ok(());
    };
    Err(unprocessable("invalid.username", format!("username: {cause}")))
}

/// Says that all of a tenant's users are stored under their folded names.
#[derive(Serialize, Deserialize)]
struct AllFolded;

impl Record for AllFolded {
    const KIND: &str = "names-folded";

    fn key(&self) -> &str {
        "all"
    }
}

/// The first release stored users under their names in lower case. This moves them to their folded
/// names, and warns of those who cannot move because another user has that name.
pub async fn fold_stored_names(store: &Store, tenant: &str) -> Result<()> {
    let mut db = Db::new(store.read_records().await?, tenant);
    if db.get::<AllFolded>(AllFolded.key()).await?.is_some() {
        return Ok(());
    }
    let (mut cursor, mut to_move) = (String::new(), Vec::new());
    while let Some(users) = db.next_page::<User>(&mut cursor).await? {
        let must_move = |user: &User| {
            user.username.as_ref().is_some_and(|name| folded(name) != name.to_lowercase())
        };
        to_move.extend(users.into_iter().filter(must_move).map(|user| user.id));
    }
    drop(db);
    if cursor.is_empty() {
        return Ok(());
    }
    let (mut db, mut is_done) = (Db::new(store.write_records().await?, tenant), true);
    for id in to_move {
        let Some(user) = db.get::<User>(&id).await? else { continue };
        if let Some(other) = user.look_alike(&mut db).await? {
            is_done = false;
            tracing::warn!(
                "users {id} and {} of tenant {tenant} have names that look alike. Both still work, but rename one",
                other.id
            );
        }
        user.put(&mut db).await?;
    }
    if is_done {
        db.put(&AllFolded).await?;
    }
    db.commit().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_look_alike_fold_alike() {
        for name in ["Jö Ann", "jo\u{308} ann", "ｊö  ann", "j\u{200b}ö\u{a0}ann"] {
            assert_eq!(folded(name), "jö ann", "{name:?}");
        }
    }

    #[test]
    fn a_bad_name_is_refused_with_its_cause() {
        check(&"a".repeat(MAX_BYTES)).unwrap();
        for (name, cause) in [
            ("\u{200b}", "must have 1 to 255 bytes"),
            (&"a".repeat(MAX_BYTES + 1), "must have 1 to 255 bytes"),
            ("a\nb", "must hold no control character"),
            ("a\u{202e}b", "must hold no control character"),
            ("ann ", "must not start or end with white space"),
            ("UNDEFINED_USER__1", "must not start with UNDEFINED_USER__"),
        ] {
            assert_eq!(check(name).unwrap_err().to_string(), format!("username: {cause}"));
        }
    }
}
