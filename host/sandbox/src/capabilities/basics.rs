//! The simplest imports: the filter's config, its log, the access log, the clock and random bytes.

use oribi_catalog::{Grant, Hook};
use oribi_http::contains_any;

use super::check_size;
use crate::{Error, Level, bindings::imports, limits::MAX_RANDOM_BYTES, state::HostState};

const MAX_ACCESS_LINE_BYTES: usize = 64 << 10;

impl imports::config::Host for HostState {
    fn get(&mut self) -> String {
        self.context.config.clone()
    }

    fn gateway_url(&mut self) -> String {
        self.context.gateway_url().into()
    }
}

impl imports::logging::Host for HostState {
    fn write(&mut self, level: Level, message: String) {
        if !self.exchange.is_dry_run() {
            self.context.log(level, &message);
        }
    }
}

impl imports::access_log::Host for HostState {
    fn write(&mut self, line: String) -> Result<(), Error> {
        let owner = self.context.granted(&Grant::AccessLog)?;
        if self.call.hook != Some(Hook::Log) || self.call.wrote_access_line {
            return Err(Error::denied(
                "the access log takes one line for each request, from the `log` hook",
            ));
        }
        check_size("the line", line.len(), MAX_ACCESS_LINE_BYTES)?;
        if contains_any(line.as_bytes(), |byte| byte.is_ascii_control()) {
            return Err(Error::invalid("the line holds a control character"));
        }
        self.call.wrote_access_line = true;
        owner.services.sink.access(&line);
        Ok(())
    }
}

impl imports::clock::Host for HostState {
    fn now_ms(&mut self) -> u64 {
        self.context.now_ms()
    }
}

impl imports::random::Host for HostState {
    fn bytes(&mut self, count: u32) -> Result<Vec<u8>, Error> {
        check_size("the random data", count as usize, MAX_RANDOM_BYTES as usize)?;
        let mut bytes = vec![0; count as usize];
        getrandom::fill(&mut bytes).map_err(Error::unavailable)?;
        Ok(bytes)
    }
}
