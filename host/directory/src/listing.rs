//! Lists a collection of records, with the parameters `query`, `limit` and `offset`.

use std::collections::BTreeSet;

use oribi_http::Reply;
use serde_json::{Value, json};

use crate::{
    call::{Call, ok},
    cql::Cql,
    db::Record,
    error::{Result, invalid},
};

const DEFAULT_LIMIT: usize = 10;
/// The most JSON that one request holds in memory, or answers with.
const MAX_KEPT_BYTES: usize = 32 << 20;

/// A record that is listed from the store.
pub trait Listed: Record {
    /// The name of the response's field that holds the records.
    const COLLECTION: &str;
    /// The field that [`Record::alias`] gives.
    const ALIAS_INDEX: &str;
    /// The fields that a CQL query may name.
    const INDEXES: &[&str];

    /// The aliases under which a record with this value in `ALIAS_INDEX` may be stored.
    fn aliases_for(value: &str) -> Vec<String> {
        vec![value.into()]
    }
}

/// Takes records one at a time, and keeps those of the page that was asked for.
pub struct Page {
    pub cql: Cql,
    offset: usize,
    limit: usize,
    /// The records that are kept so far, each with the length of its JSON.
    kept: Vec<(Value, usize)>,
    kept_bytes: usize,
    total: usize,
}

impl Page {
    pub fn new(call: &Call, indexes: &[&str]) -> Result<Self> {
        let query = &call.query;
        // mod-permissions' older `start` counts from 1.
        let start = query.count("start")?.map(|start| start.saturating_sub(1));
        Ok(Self {
            cql: Cql::parse(query.get("query").unwrap_or_default(), indexes)?,
            offset: query.count("offset")?.or(start).unwrap_or(0),
            limit: query.count("limit")?.or(query.count("length")?).unwrap_or(DEFAULT_LIMIT),
            kept: Vec::new(),
            kept_bytes: 0,
            total: 0,
        })
    }

    fn end(&self) -> usize {
        self.offset.saturating_add(self.limit)
    }

    pub fn offer(&mut self, record: Value) -> Result<()> {
        if !self.cql.matches(&record)? {
            return Ok(());
        }
        if self.cql.is_sorted() || (self.offset..self.end()).contains(&self.total) {
            let size = record.to_string().len();
            self.kept.push((record, size));
            self.kept_bytes += size;
        }
        self.total += 1;
        if self.kept.len() > self.end().saturating_mul(2) || self.kept_bytes > 2 * MAX_KEPT_BYTES {
            self.trim()?;
        }
        Ok(())
    }

    fn trim(&mut self) -> Result<()> {
        self.kept.sort_by(|(a, _), (b, _)| self.cql.compare(a, b));
        self.kept.truncate(self.end());
        self.kept_bytes = self.kept.iter().map(|(_, size)| size).sum();
        check_size(self.kept_bytes)
    }

    /// Builds the response. `render` turns each record of the page into what the client gets.
    pub fn reply(
        mut self,
        collection: &str,
        mut render: impl FnMut(Value) -> Result<Value>,
    ) -> Result<Reply> {
        self.trim()?;
        let (skipped, mut bytes) = (if self.cql.is_sorted() { self.offset } else { 0 }, 0);
        let rendered = self.kept.into_iter().skip(skipped).map(|(record, _)| {
            let record = render(record)?;
            bytes += record.to_string().len();
            check_size(bytes).map(|()| record)
        });
        ok(&json!({ collection: rendered.collect::<Result<Value>>()?, "totalRecords": self.total }))
    }
}

fn check_size(bytes: usize) -> Result<()> {
    if bytes > MAX_KEPT_BYTES {
        let limit = MAX_KEPT_BYTES >> 20;
        return Err(invalid(format!(
            "The page, with sortby also those before it, must fit in {limit} MiB"
        )));
    }
    Ok(())
}

pub async fn list<R: Listed>(call: Call) -> Result<Reply> {
    let mut page = Page::new(&call, R::INDEXES)?;
    if let Some(ids) = page.cql.candidates("id") {
        let mut db = call.read().await?;
        for id in BTreeSet::from_iter(ids) {
            db.get::<R>(&id).await?.map_or(Ok(()), |record| page.offer(json!(record)))?;
        }
    } else if let Some(aliases) = page.cql.candidates(R::ALIAS_INDEX) {
        let mut db = call.read().await?;
        for alias in BTreeSet::from_iter(aliases.iter().flat_map(|value| R::aliases_for(value))) {
            db.by_alias::<R>(&alias).await?.map_or(Ok(()), |record| page.offer(json!(record)))?;
        }
    } else {
        let mut cursor = String::new();
        // Each page takes a connection anew, so that a long scan does not hold up the auth filter's
        // look-ups.
        loop {
            let Some(records) = call.read().await?.next_page::<R>(&mut cursor).await? else {
                break;
            };
            records.into_iter().try_for_each(|record| page.offer(json!(record)))?;
        }
    }
    page.reply(R::COLLECTION, Ok)
}
