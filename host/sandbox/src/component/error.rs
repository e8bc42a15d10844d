//! The reasons why a file cannot be loaded as a filter.

use oribi_catalog::InvalidDescriptor;
use oribi_input::InputError;

use crate::{Fault, engine::CompileError, text::one_line};

/// Why a file cannot be loaded as a filter. Each message also says what to do about it.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("It is larger than the limit of {} MiB. Build it with --release.", .0 >> 20)]
    TooLarge(usize),
    #[error("It took longer to compile than the limit of {} s (--compile-timeout).", .0.as_secs_f32())]
    TooSlow(std::time::Duration),
    #[error("It is not WebAssembly. Use the .wasm file that `oribi filter build` names.")]
    NotWasm,
    #[error(
        "It is a core module, not a component. Build it for wasm32-wasip2, or with `cargo component`."
    )]
    CoreModule,
    #[error("It is truncated or damaged ({0}). Copy or build it again.")]
    Damaged(String),
    #[error(
        "It uses a WebAssembly feature that this gateway lacks ({0}). Build it without that feature."
    )]
    Unsupported(String),
    #[error("The compiler failed on it ({0}). The gateway may be short of memory.")]
    Compiler(String),
    #[error(
        "It does not fit the WIT package oribi:filter@1 ({0}). Build it against this gateway's wit folder."
    )]
    WrongWit(String),
    #[error(
        "It has no manifest. Export the `manifest` interface, or put a JSON file of the same name beside it."
    )]
    NoManifest,
    #[error("It failed on starting: {0}. Try it with `oribi filter inspect`.")]
    Start(Fault),
    #[error("Its manifest is faulty: {0}. Correct it and build again.")]
    Manifest(String),
}

impl From<CompileError> for LoadError {
    fn from(error: CompileError) -> Self {
        match error {
            CompileError::Damaged(cause) => Self::Damaged(cause),
            CompileError::Unsupported(cause) => Self::Unsupported(cause),
            CompileError::Aborted(cause) => Self::Compiler(cause),
        }
    }
}

impl From<InputError> for LoadError {
    fn from(error: InputError) -> Self {
        Self::Manifest(one_line(&error.to_string()))
    }
}

impl From<InvalidDescriptor> for LoadError {
    fn from(error: InvalidDescriptor) -> Self {
        Self::Manifest(one_line(&error.to_string()))
    }
}
