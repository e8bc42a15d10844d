//! What operators trust the gateway with: no tenant opens by accident, no credential leaks or lasts
//! for ever, and no tenant can hurt another.

mod credentials;
mod fair_shares;
mod lock_out;
mod model;
mod open_moments;
mod outages;
mod process;
mod rights;
mod sealing;
mod sessions;
mod settings;
mod typed_values;
