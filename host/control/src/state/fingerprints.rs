//! A hash of every stored document that this node has applied. A failover or a recovery can roll the
//! store back, and its revision numbers then cannot tell what has changed.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
};

use oribi_store::Document;

#[derive(Default)]
pub(super) struct Fingerprints {
    by_key: HashMap<(String, String), u64>,
    hasher: RandomState,
}

impl Fingerprints {
    pub fn update(&mut self, kind: &str, key: &str, body: Option<&str>) {
        let key = (kind.into(), key.into());
        match body {
            Some(body) => self.by_key.insert(key, self.hasher.hash_one(body)),
            None => self.by_key.remove(&key),
        };
    }

    /// Of the store's documents `all`, returns those that are new or changed, and a deletion for each
    /// known document that is missing.
    pub fn differences(&self, mut all: Vec<Document>) -> Vec<Document> {
        let mut unseen = self.by_key.clone();
        all.retain(|Document { kind, key, body, .. }| {
            unseen.remove(&(kind.clone(), key.clone()))
                != body.as_deref().map(|body| self.hasher.hash_one(body))
        });
        all.extend(unseen.into_keys().map(|(kind, key)| Document {
            kind,
            key,
            body: None,
            revision: 0,
        }));
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rolled_back_store_differs_by_its_changed_new_and_missing_documents() {
        let mut known = Fingerprints::default();
        for key in ["same", "changed", "missing"] {
            known.update("env", key, Some("1"));
        }
        let document = |(key, body): (&str, Option<&str>)| Document {
            kind: "env".into(),
            key: key.into(),
            body: body.map(Into::into),
            revision: 1,
        };
        let all =
            [("same", Some("1")), ("changed", Some("2")), ("new", Some("1")), ("deleted", None)];
        let differences = known.differences(all.map(document).into());
        assert_eq!(
            Vec::from_iter(differences.iter().map(|it| (it.key.as_str(), it.body.as_deref()))),
            [("changed", Some("2")), ("new", Some("1")), ("missing", None)]
        );
    }
}
