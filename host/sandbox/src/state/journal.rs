//! Records what a live call read from the store, from bodies and from outbound requests, so that a
//! shadow filter can replay the call with the same inputs.

use std::collections::BTreeMap;

use bytes::Bytes;
use oribi_http::Payload;
use oribi_store::Entry;

use crate::{Answer, Exchange};

#[derive(Default)]
pub(crate) struct Journal {
    /// False while the live call writes the journal, true while the shadow reads it.
    pub is_replay: bool,
    /// Entries as the live call first found them, and then as the shadow leaves them.
    pub entries: BTreeMap<String, Option<Entry>>,
    /// The answers to the live call's requests, by method and target.
    pub answers: Vec<(String, Answer)>,
    pub request_body: Option<Bytes>,
    pub response_body: Option<Bytes>,
    /// The shadow could not be given the same inputs as the live call, so the two are not compared.
    pub is_inconclusive: bool,
}

impl Journal {
    pub fn prepare_replay(&mut self, copy: &mut Exchange) {
        self.is_replay = true;
        for (seen, body) in
            [(&self.request_body, &mut copy.body), (&self.response_body, &mut copy.response.body)]
        {
            if let Some(bytes) = seen {
                *body = Payload::whole(bytes.clone());
            }
        }
    }

    /// An empty journal in replay mode, which takes a dry run's writes in place of the store.
    pub fn for_dry_run() -> Box<Self> {
        Box::new(Self { is_replay: true, ..Self::default() })
    }
}
