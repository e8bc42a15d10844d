//! Config, logs, the clock and randomness.

pub(crate) mod config {
    /// Only a component's exports ask for this. `Host::new` reads the config by itself.
    pub fn get() -> String {
        "{}".into()
    }

    pub fn gateway_url() -> String {
        "http://localhost:9130".into()
    }
}

pub(crate) mod logging {
    use crate::{host::Level, testing::state::with};

    /// The line is also printed, so that `cargo test` shows it for a test that fails.
    pub fn write(level: Level, message: &str) {
        eprintln!("{level:?}: {message}");
        with(|state| state.logs.push(message.into()));
    }
}

pub(crate) mod access_log {
    use crate::testing::state::{Call, Result, check_size, denied, invalid, with};

    pub fn write(line: &str) -> Result<()> {
        with(|state| {
            state.need("access-log")?;
            if state.call != Some(Call::Log) || state.exchange.has_access_line {
                return Err(denied(
                    "the access log takes one line for each request, from the `log` hook",
                ));
            }
            check_size("the line", line.len(), 64 << 10)?;
            if line.contains(|c: char| c.is_ascii_control()) {
                return Err(invalid("the line holds a control character"));
            }
            state.exchange.has_access_line = true;
            state.logs.push(line.into());
            Ok(())
        })
    }
}

pub(crate) mod clock {
    pub fn now_ms() -> u64 {
        crate::testing::state::with(|state| state.now_ms)
    }
}

pub(crate) mod random {
    use crate::testing::state::{Result, check_size, unavailable};

    pub fn bytes(count: u32) -> Result<Vec<u8>> {
        check_size("the random data", count as usize, 64 << 10)?;
        let mut bytes = vec![0; count as usize];
        getrandom::fill(&mut bytes).map_err(unavailable)?;
        Ok(bytes)
    }
}
