//! Collections: `query`, `limit` and `offset`.

use std::collections::BTreeSet;

use oribi_sandbox::message::Reply;
use serde_json::{Value, json};

use crate::{
    call::{Call, ok},
    cql::Cql,
    db::Record,
    error::{Result, invalid},
};

const DEFAULT_LIMIT: usize = 10;
/// The most records that one request holds in memory.
const MAX_KEPT: usize = 100_000;

/// A record that is listed from the store.
pub trait Listed: Record {
    const COLLECTION: &str;
    /// The field that [`Record::alias`] gives.
    const ALIAS_INDEX: &str;
    const INDEXES: &[&str];
}

/// Takes records one at a time, and keeps those of the page that was asked for.
pub struct Page {
    pub cql: Cql,
    offset: usize,
    limit: usize,
    kept: Vec<Value>,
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
            total: 0,
        })
    }

    fn end(&self) -> usize {
        self.offset.saturating_add(self.limit)
    }

    pub fn offer(&mut self, record: Value) -> Result<()> {
        if !self.cql.matches(&record) {
            return Ok(());
        }
        if self.cql.is_sorted() || (self.offset..self.end()).contains(&self.total) {
            self.kept.push(record);
        }
        self.total += 1;
        if self.kept.len() > self.end().saturating_mul(2).min(2 * MAX_KEPT) {
            self.trim()?;
        }
        Ok(())
    }

    fn trim(&mut self) -> Result<()> {
        self.kept.sort_by(|a, b| self.cql.compare(a, b));
        self.kept.truncate(self.end());
        if self.kept.len() > MAX_KEPT {
            return Err(invalid(format!(
                "limit, and with sortby also offset, must stay within {MAX_KEPT} records"
            )));
        }
        Ok(())
    }

    /// `dress` makes of each record of the page what the client is sent.
    pub fn reply(mut self, collection: &str, dress: impl Fn(Value) -> Value) -> Result<Reply> {
        self.trim()?;
        let skipped = if self.cql.is_sorted() { self.offset } else { 0 };
        let page: Value = self.kept.into_iter().skip(skipped).map(dress).collect();
        ok(&json!({ collection: page, "totalRecords": self.total }))
    }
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
        for alias in BTreeSet::from_iter(aliases) {
            db.by_alias::<R>(&alias).await?.map_or(Ok(()), |record| page.offer(json!(record)))?;
        }
    } else {
        let mut cursor = String::new();
        // A connection for each page, so that a long scan does not hold up auth's look-ups.
        loop {
            let Some(records) = call.read().await?.next_page::<R>(&mut cursor).await? else {
                break;
            };
            records.into_iter().try_for_each(|record| page.offer(json!(record)))?;
        }
    }
    page.reply(R::COLLECTION, |record| record)
}
