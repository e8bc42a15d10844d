//! The gateway's keys, and the tokens that it makes and checks for filters.

pub(crate) mod jwks;
mod keys;
mod switched;
mod validity;

pub(crate) use self::validity::Validity;
pub use self::{
    keys::Keys,
    switched::{Origin, TenantSwitch},
};
