//! A tenant's latest requests, for the console and `oribi tail`. Each worker keeps its own.

use std::{
    collections::VecDeque,
    net::{IpAddr, Ipv4Addr},
    time::{Duration, Instant},
};

use oribi_catalog::ModuleId;
use oribi_sandbox::{Exchange, PerWorker};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;

use super::details::RequestDetails;

/// How many requests a worker keeps for a tenant.
const KEPT: usize = 20;
/// How many it keeps while somebody follows the tenant's requests, and for how long after a read.
const KEPT_WHILE_FOLLOWED: usize = 2000;
const FOLLOW_TIME: Duration = Duration::from_secs(10);
/// A longer path, method or user name is cut short.
const MAX_TEXT_BYTES: usize = 1024;

#[derive(Clone, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RecentRequest {
    /// When it arrived, in milliseconds since 1970.
    pub time_ms: u64,
    pub peer: IpAddr,
    pub method: String,
    /// The path that was routed, without the tenant's prefix.
    pub path: String,
    /// This is empty for an anonymous caller.
    pub user: String,
    /// The module or service that had the route.
    pub module: Option<ModuleId>,
    pub status: u16,
    pub duration_us: u64,
    /// These are given only to a reader who asks for them. They are kept for a request that failed
    /// in a tenant with filters, and for every request while such a reader follows them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub details: Option<Box<RequestDetails>>,
}

#[derive(Serialize, JsonSchema)]
pub struct Page {
    /// The oldest comes first.
    pub requests: Vec<RecentRequest>,
    /// How many requests since the cursor are no longer kept.
    pub missed: u64,
    /// Give this as `after` to get only the requests that end later.
    pub cursor: String,
}

#[derive(Default)]
pub struct RecentRequests(PerWorker<Mutex<Kept>>);

#[derive(Default)]
struct Kept {
    requests: VecDeque<RecentRequest>,
    /// How many there have ever been.
    count: u64,
    followed_until: Option<Instant>,
    details_until: Option<Instant>,
}

/// How a request has ended.
pub(crate) struct Ending<'a> {
    pub user: Option<&'a str>,
    pub status: u16,
    pub arrived_ms: u64,
    pub arrived: Instant,
    pub time: Duration,
}

fn overwrite(text: &mut String, new: &str) {
    text.clear();
    text.push_str(&new[..new.floor_char_boundary(MAX_TEXT_BYTES)]);
}

impl RecentRequests {
    /// It writes over the oldest entry, so that a busy tenant's requests allocate nothing here.
    pub(crate) fn record(
        &self,
        exchange: &Exchange,
        ending: Ending,
        details: impl FnOnce() -> RequestDetails,
    ) {
        let kept = &mut *self.0.own().lock();
        if kept.followed_until.take_if(|until| *until < ending.arrived + ending.time).is_some() {
            kept.requests.drain(..kept.requests.len().saturating_sub(KEPT));
            kept.requests.shrink_to_fit();
        }
        let limit = if kept.followed_until.is_some() { KEPT_WHILE_FOLLOWED } else { KEPT };
        let oldest = (kept.requests.len() >= limit).then(|| kept.requests.pop_front()).flatten();
        let mut entry = oldest.unwrap_or_else(RecentRequest::blank);
        overwrite(&mut entry.method, exchange.method.as_str());
        overwrite(&mut entry.path, &exchange.path);
        overwrite(&mut entry.user, ending.user.unwrap_or_default());
        if entry.module != exchange.module {
            entry.module.clone_from(&exchange.module);
        }
        (entry.time_ms, entry.peer, entry.status) =
            (ending.arrived_ms, exchange.peer, ending.status);
        entry.duration_us = ending.time.as_micros() as u64;
        // Only a tenant with filters has the route in its exchanges.
        let has_details = (ending.status >= 500 && exchange.route.is_some())
            || kept.details_until.is_some_and(|until| ending.arrived < until);
        entry.details = has_details.then(|| details().into());
        kept.requests.push_back(entry);
        kept.count += 1;
    }

    /// The requests that have ended since `cursor` was given out, or with none, the latest.
    pub fn read(&self, cursor: Option<&str>, with_details: bool) -> Page {
        let mut seen_counts =
            cursor.unwrap_or_default().split('-').map(|count| count.parse::<u64>().ok());
        let (mut requests, mut missed, mut counts) = (Vec::new(), 0, Vec::new());
        for kept in self.0.iter() {
            let mut kept = kept.lock();
            // A cursor from before a restart may be ahead of the count.
            let seen = seen_counts.next().flatten().filter(|seen| *seen <= kept.count);
            let new = seen.map_or(kept.requests.len().min(KEPT) as u64, |seen| kept.count - seen);
            let available = new.min(kept.requests.len() as u64);
            missed += new - available;
            requests
                .extend(kept.requests.range(kept.requests.len() - available as usize..).cloned());
            counts.push(kept.count.to_string());
            if cursor.is_some() {
                kept.followed_until = Some(Instant::now() + FOLLOW_TIME);
            }
            if cursor.is_some() && with_details {
                kept.details_until = kept.followed_until;
            }
        }
        requests
            .iter_mut()
            .filter(|_| !with_details)
            .for_each(|it: &mut RecentRequest| it.details = None);
        requests.sort_by_key(|request| request.time_ms * 1000 + request.duration_us);
        Page { requests, missed, cursor: counts.join("-") }
    }
}

impl RecentRequest {
    fn blank() -> Self {
        let (method, path, user) = Default::default();
        let peer = Ipv4Addr::UNSPECIFIED.into();
        Self {
            time_ms: 0,
            peer,
            method,
            path,
            user,
            module: None,
            status: 0,
            duration_us: 0,
            details: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(recent: &RecentRequests, numbers: std::ops::Range<usize>, time: Duration) {
        for number in numbers {
            let exchange = Exchange { path: number.to_string(), ..Exchange::default() };
            let (arrived_ms, arrived) = (number as u64, Instant::now());
            recent.record(
                &exchange,
                Ending { user: None, status: 200, arrived_ms, arrived, time },
                Default::default,
            );
        }
    }

    fn span(page: &Page) -> (&str, usize, u64) {
        (&page.requests[0].path, page.requests.len(), page.missed)
    }

    #[test]
    fn a_follower_gets_each_request_once_or_is_told_how_many_it_missed() {
        let recent = RecentRequests::default();
        record(&recent, 0..30, Duration::ZERO);
        let first = recent.read(None, false);
        assert_eq!(span(&first), ("10", KEPT, 0));

        record(&recent, 30..55, Duration::ZERO);
        let second = recent.read(Some(&first.cursor), false);
        assert_eq!(span(&second), ("35", KEPT, 5));

        record(&recent, 55..555, Duration::ZERO);
        assert_eq!(span(&recent.read(Some(&second.cursor), false)), ("55", 500, 0));
        record(&recent, 555..556, 2 * FOLLOW_TIME);
        assert_eq!(span(&recent.read(Some(&second.cursor), false)), ("536", KEPT, 481));
        assert_eq!(span(&recent.read(Some("999999-x"), false)), ("536", KEPT, 0));
    }
}
