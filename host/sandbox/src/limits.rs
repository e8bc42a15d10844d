//! What one filter may use in one tenant.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MIB: usize = 1 << 20;
/// The most random bytes that a filter may ask for at once.
pub(crate) const MAX_RANDOM_BYTES: u32 = 64 << 10;
/// The most that a filter may keep between two chunks of a body.
pub(crate) const MAX_STREAM_STATE_BYTES: usize = 256 << 10;
/// The size of the stack that a filter's own code may use.
pub(crate) const STACK_BYTES: usize = 512 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Limits {
    /// CPU time of one call.
    pub cpu_ms: u32,
    /// The whole time of one call, waiting included.
    pub time_ms: u32,
    /// Memory of one instance.
    pub memory_mb: u32,
    /// Memory of all instances together.
    pub total_memory_mb: u32,
    /// Calls in progress at each depth of nesting. Further ones wait.
    pub instances: u32,
    /// Any one body that the filter reads or writes.
    pub body_mb: u32,
    /// All that the cache holds.
    pub cache_mb: u32,
    /// How many keys its in-memory counts may have.
    pub counts: u32,
    /// All that the store holds.
    pub store_mb: u32,
    /// Log lines in one second. Further ones are counted and dropped.
    pub log_lines: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            cpu_ms: 50,
            time_ms: 10_000,
            memory_mb: 64,
            total_memory_mb: 1024,
            instances: 64,
            body_mb: 8,
            cache_mb: 256,
            counts: 250_000,
            store_mb: 64,
            log_lines: 100,
        }
    }
}

impl Limits {
    /// The name and maximum of the first limit that is out of range. Every limit must be at least 1.
    pub(crate) fn out_of_range(&self) -> Option<(&'static str, u32)> {
        [
            ("cpuMs", self.cpu_ms, 60_000),
            ("timeMs", self.time_ms, 600_000),
            ("memoryMb", self.memory_mb, 4096),
            ("totalMemoryMb", self.total_memory_mb, 65_536),
            ("instances", self.instances, 4096),
            ("bodyMb", self.body_mb, 1024),
            ("cacheMb", self.cache_mb, 65_536),
            ("counts", self.counts, 100_000_000),
            ("storeMb", self.store_mb, 1 << 20),
            ("logLines", self.log_lines, 100_000),
        ]
        .into_iter()
        .find_map(|(name, value, max)| (!(1..=max).contains(&value)).then_some((name, max)))
    }

    pub(crate) fn time(&self) -> Duration {
        Duration::from_millis(self.time_ms.into())
    }

    /// The size limit of each worker's cache of verified and signed tokens.
    pub(crate) fn token_cache_bytes(&self) -> usize {
        bytes(self.cache_mb) / 8
    }

    pub(crate) fn body_bytes(&self) -> usize {
        bytes(self.body_mb)
    }
}

macro_rules! chosen_limits {
    ($($name:ident $first_default:literal,)*) => {
        /// The limits that an operator has set. The others follow the running release's defaults.
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
        #[serde(rename_all = "camelCase")]
        pub struct ChosenLimits {
            $(
                #[serde(skip_serializing_if = "Option::is_none")]
                pub $name: Option<u32>,
            )*
        }

        impl ChosenLimits {
            pub fn effective(self) -> Limits {
                let defaults = Limits::default();
                Limits { $($name: self.$name.unwrap_or(defaults.$name),)* }
            }

            /// Unsets each limit that equals its default in the first release, which stored those
            /// defaults as if the operator had chosen them.
            pub fn without_first_defaults(self) -> Self {
                Self { $($name: self.$name.filter(|value| *value != $first_default),)* }
            }
        }
    };
}

// The numbers are the first release's defaults, and stay as they are when the defaults change.
chosen_limits! {
    cpu_ms 50,
    time_ms 10_000,
    memory_mb 64,
    total_memory_mb 1024,
    instances 64,
    body_mb 8,
    cache_mb 256,
    counts 250_000,
    store_mb 64,
    log_lines 100,
}

pub(crate) fn bytes(mebibytes: u32) -> usize {
    (mebibytes as usize).saturating_mul(MIB)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_of_zero_or_above_its_maximum_is_named() {
        let defaults = Limits::default();
        assert_eq!(Limits { memory_mb: 4096, ..defaults }.out_of_range(), None);
        assert_eq!(Limits { memory_mb: 4097, ..defaults }.out_of_range(), Some(("memoryMb", 4096)));
        assert_eq!(Limits { cpu_ms: 0, ..defaults }.out_of_range(), Some(("cpuMs", 60_000)));
    }
}
