//! The code generated from `wit/`. Each hook has a world of its own, and the linker merges those
//! that a filter exports.

#![allow(missing_docs, clippy::all, reason = "generated")]

mod capabilities {
    wit_bindgen::generate!({ world: "capabilities", additional_derives: [PartialEq] });
}

pub use capabilities::oribi::filter as imports;

macro_rules! hook_worlds {
    ($($name:ident $world:literal)*) => {$(
        pub mod $name {
            wit_bindgen::generate!({
                world: $world,
                pub_export_macro: true,
                additional_derives: [PartialEq],
                with: {
                    "oribi:filter/types@1.1.0": crate::bindings::imports::types,
                    "oribi:filter/exchange@1.1.0": crate::bindings::imports::exchange,
                    "oribi:filter/config@1.1.0": crate::bindings::imports::config,
                    "oribi:filter/logging@1.1.0": crate::bindings::imports::logging,
                    "oribi:filter/access-log@1.1.0": crate::bindings::imports::access_log,
                    "oribi:filter/clock@1.1.0": crate::bindings::imports::clock,
                    "oribi:filter/random@1.1.0": crate::bindings::imports::random,
                    "oribi:filter/metrics@1.1.0": crate::bindings::imports::metrics,
                    "oribi:filter/cache@1.1.0": crate::bindings::imports::cache,
                    "oribi:filter/store@1.1.0": crate::bindings::imports::store,
                    "oribi:filter/outbound@1.1.0": crate::bindings::imports::outbound,
                    "oribi:filter/tokens@1.1.0": crate::bindings::imports::tokens,
                    "oribi:filter/counts@1.1.0": crate::bindings::imports::counts,
                    "oribi:filter/crypto@1.1.0": crate::bindings::imports::crypto,
                    "oribi:filter/secrets@1.1.0": crate::bindings::imports::secrets,
                },
            });

            pub use self::exports::oribi::filter::$name as hook;
        }
    )*};
}

hook_worlds! {
    manifest "manifest-filter"
    identify "identify-filter"
    authenticate "authenticate-filter"
    switch "switch-filter"
    authorize "packed-authorize-filter"
    pre "packed-pre-filter"
    serve "serve-filter"
    post "post-filter"
    log "packed-log-filter"
    transform "transform-filter"
    tick "tick-filter"
}
