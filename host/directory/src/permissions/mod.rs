//! What permissions there are, who holds them, and who may hand them out.

mod announcement;
mod assignment;
mod declaration;
mod definitions;
mod permission_user;

pub use announcement::Announcement;
pub use assignment::{ASSIGN_PERMISSIONS, Assigner};
pub use definitions::{Definitions, DefinitionsCache, Permission};
pub use permission_user::PermissionUser;
