//! The bundled auth filters, and who may administer the gateway.

mod admin_access;
mod custom;
mod openid;
pub mod security_model;
mod token_routes;
mod warm_caches;
