//! Wasm filters in the sandbox and in the gateway: capabilities, limits, hooks and versions.

mod bundled;
mod capabilities;
mod containment;
mod guard_hooks;
mod lifecycle;
