//! `oribi-directory`: the built-in users, login and permissions.

mod login;
mod permissions;
mod permissions_lint;
mod users;
