//! The ways in which a hook can fail to decide.

use oribi_catalog::{Hook, ModuleId};

use crate::{Error, ErrorKind, limits::STACK_BYTES, text::one_line};

/// A hook call that ended without a decision. Its message is safe to show to the client.
#[derive(Debug, Clone, thiserror::Error)]
#[error("Filter {filter} failed in {hook}: {fault}")]
pub struct Failure {
    pub filter: ModuleId,
    pub hook: Hook,
    pub fault: Fault,
}

/// Like [`Failure`], for `transform`, `tick` and `stop`, which get no request.
#[derive(Debug, Clone, thiserror::Error)]
#[error("Filter {filter} failed in {callback}: {fault}")]
pub struct CallbackFailure {
    pub filter: ModuleId,
    pub callback: &'static str,
    pub fault: Fault,
}

/// The cause of a failed call: a limit that it broke, a trap, or an error that the filter reported.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Fault {
    #[error("it used more than its limit of {0} ms of CPU (cpuMs)")]
    Cpu(u32),
    #[error("it took longer than its limit of {0} ms (timeMs)")]
    Time(u32),
    #[error("all of its {0} instances stayed busy (instances)")]
    Busy(u32),
    #[error("all of the gateway's {0} instances are at work (--max-instances)")]
    TooManyInstances(u32),
    #[error("it needed more than its limit of {0} MiB of memory (memoryMb)")]
    Memory(u32),
    #[error("its instances needed more than their limit of {0} MiB of memory (totalMemoryMb)")]
    TotalMemory(u32),
    #[error(
        "the system refused it memory. Look at the gateway's limit on address space (ulimit -v)"
    )]
    SystemMemory,
    #[error("it overflowed its stack limit of {} KiB", STACK_BYTES >> 10)]
    Stack,
    #[error("it trapped: {0}")]
    Trap(String),
    /// The guest panicked. The text is the panic's location and message, which no client may see.
    #[error("it trapped: a panic or abort")]
    Panic(String),
    #[error("{}", for_client(.0))]
    Reported(Error),
    #[error("it could not be loaded: {0}")]
    Unloaded(String),
}

impl Fault {
    /// The cause, with the parts that only the log and the filter's author may see.
    pub fn full_message(&self) -> String {
        match self {
            Self::Reported(error) => error.message.clone(),
            Self::Panic(panic) => format!("{self}: {panic}"),
            other => other.to_string(),
        }
    }
}

/// The filter's own errors may quote what it was working on, so only the log has them.
fn for_client(error: &Error) -> &str {
    match error.kind {
        ErrorKind::Other => "it reported an error; see the gateway's log",
        _ => &error.message,
    }
}

impl From<wasmtime::Error> for Fault {
    fn from(error: wasmtime::Error) -> Self {
        if let Some(fault) = error.downcast_ref::<Self>() {
            return fault.clone();
        }
        if error.downcast_ref() == Some(&rustix::io::Errno::NOMEM) {
            return Self::SystemMemory;
        }
        match error.downcast_ref() {
            Some(wasmtime::Trap::StackOverflow) => Self::Stack,
            Some(wasmtime::Trap::UnreachableCodeReached) => Self::Trap("a panic or abort".into()),
            _ => Self::Trap(one_line(&error.root_cause().to_string())),
        }
    }
}
