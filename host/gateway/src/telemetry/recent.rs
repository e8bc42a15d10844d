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
const MAX_ENTRIES: usize = 20;
/// How many it keeps while somebody follows the tenant's requests, and for how long after a read.
const MAX_ENTRIES_WHILE_FOLLOWED: usize = 2000;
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
pub struct RecentRequests(PerWorker<Mutex<WorkerHistory>>);

#[derive(Default)]
struct WorkerHistory {
    requests: VecDeque<RecentRequest>,
    /// How many there have ever been.
    count: u64,
    followed_until: Option<Instant>,
    details_until: Option<Instant>,
}

/// How a request has ended.
pub(crate) struct RequestOutcome<'a> {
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
    /// Records a request. The oldest entry's buffers are reused, so that a busy tenant's requests
    /// allocate nothing.
    pub(crate) fn record(
        &self,
        exchange: &Exchange,
        outcome: RequestOutcome,
        details: impl FnOnce() -> RequestDetails,
    ) {
        let history = &mut *self.0.own().lock();
        if history.followed_until.take_if(|until| *until < outcome.arrived + outcome.time).is_some()
        {
            history.requests.drain(..history.requests.len().saturating_sub(MAX_ENTRIES));
            history.requests.shrink_to_fit();
        }
        let limit =
            if history.followed_until.is_some() { MAX_ENTRIES_WHILE_FOLLOWED } else { MAX_ENTRIES };
        let oldest =
            (history.requests.len() >= limit).then(|| history.requests.pop_front()).flatten();
        if history.count == 0 {
            // Left to double its capacity, the queue would keep room that it never uses.
            history.requests.reserve_exact(MAX_ENTRIES);
        }
        let mut entry = oldest.unwrap_or_else(RecentRequest::blank);
        overwrite(&mut entry.method, exchange.method.as_str());
        overwrite(&mut entry.path, &exchange.path);
        overwrite(&mut entry.user, outcome.user.unwrap_or_default());
        if entry.module != exchange.module {
            entry.module.clone_from(&exchange.module);
        }
        (entry.time_ms, entry.peer, entry.status) =
            (outcome.arrived_ms, exchange.peer, outcome.status);
        entry.duration_us = outcome.time.as_micros() as u64;
        // Only a tenant with filters has the route in its exchanges.
        let has_details = (outcome.status >= 500 && exchange.route.is_some())
            || history.details_until.is_some_and(|until| outcome.arrived < until);
        entry.details = has_details.then(|| details().into());
        history.requests.push_back(entry);
        history.count += 1;
    }

    /// The requests that have ended since `cursor` was given out, or with none, the latest.
    pub fn read(&self, cursor: Option<&str>, with_details: bool) -> Page {
        let mut seen_counts =
            cursor.unwrap_or_default().split('-').map(|count| count.parse::<u64>().ok());
        let (mut requests, mut missed, mut counts) = (Vec::new(), 0, Vec::new());
        for history in self.0.iter() {
            let mut history = history.lock();
            // A cursor from before a restart may be ahead of the count.
            let seen = seen_counts.next().flatten().filter(|seen| *seen <= history.count);
            let new = seen.map_or(history.requests.len().min(MAX_ENTRIES) as u64, |seen| {
                history.count - seen
            });
            let available = new.min(history.requests.len() as u64);
            missed += new - available;
            requests.extend(
                history.requests.range(history.requests.len() - available as usize..).cloned(),
            );
            counts.push(history.count.to_string());
            if cursor.is_some() {
                history.followed_until = Some(Instant::now() + FOLLOW_TIME);
            }
            if cursor.is_some() && with_details {
                history.details_until = history.followed_until;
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
                RequestOutcome { user: None, status: 200, arrived_ms, arrived, time },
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
        assert_eq!(span(&first), ("10", MAX_ENTRIES, 0));

        record(&recent, 30..55, Duration::ZERO);
        let second = recent.read(Some(&first.cursor), false);
        assert_eq!(span(&second), ("35", MAX_ENTRIES, 5));

        record(&recent, 55..555, Duration::ZERO);
        assert_eq!(span(&recent.read(Some(&second.cursor), false)), ("55", 500, 0));
        record(&recent, 555..556, 2 * FOLLOW_TIME);
        assert_eq!(span(&recent.read(Some(&second.cursor), false)), ("536", MAX_ENTRIES, 481));
        assert_eq!(span(&recent.read(Some("999999-x"), false)), ("536", MAX_ENTRIES, 0));
    }
}
