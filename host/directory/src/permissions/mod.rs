//! What permissions there are, who holds them, and who may hand them out.

mod announcement;
mod assignment;
mod declaration;
mod definitions;
mod holder;

pub use announcement::Announcement;
pub use assignment::{ASSIGN_PERMISSIONS, Assigner};
pub use definitions::{Definitions, DefinitionsCache, Permission};
pub use holder::Holder;
