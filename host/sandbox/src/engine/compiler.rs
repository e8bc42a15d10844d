//! Compiles a component. The gateway does this in a child process, because a thread cannot be stopped
//! at a timeout, and because the compiler's memory is then returned when the process ends.
//!
//! The process reads the component's length, as 8 bytes, and then the component. It writes one byte
//! that says how the compile ended, and then the code or the error's cause.

use std::{
    ffi::OsString,
    io::{self, Read, Write},
    path::PathBuf,
    process::Stdio,
};

use tokio::{io::AsyncWriteExt, process::Child};
use wasmtime::{
    Engine,
    wasmparser::{Validator, WasmFeatures},
};

use crate::text::one_line;

const COMPILED: u8 = 0;
const DAMAGED: u8 = 1;
const UNSUPPORTED: u8 = 2;

/// A command that runs [`serve_one_compile`] of this very build.
pub struct CompilerCommand {
    pub program: PathBuf,
    pub argument: OsString,
}

#[derive(Debug)]
pub(crate) enum CompileError {
    Damaged(String),
    /// It is valid WebAssembly, but not for this engine.
    Unsupported(String),
    /// The compiler itself failed.
    Aborted(String),
}

/// Compiles on this thread, which can take seconds for a large component.
pub(super) fn compile(engine: &Engine, bytes: &[u8]) -> Result<Vec<u8>, CompileError> {
    engine.precompile_component(bytes).map_err(|error| {
        match Validator::new_with_features(WasmFeatures::all()).validate_all(bytes) {
            Ok(_) => CompileError::Unsupported(one_line(&error.root_cause().to_string())),
            Err(_) => CompileError::Damaged(one_line(&format!("{error:#}"))),
        }
    })
}

impl CompilerCommand {
    /// The process gets none of the gateway's variables, which hold secrets.
    pub(super) fn start(&self) -> io::Result<Child> {
        let mut command = tokio::process::Command::new(&self.program);
        command.arg(&self.argument).env_clear().kill_on_drop(true);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()
    }
}

/// Dropping the future kills the process.
pub(super) async fn compile_in(mut process: Child, bytes: &[u8]) -> Result<Vec<u8>, CompileError> {
    let exchange = async {
        let mut input = process.stdin.take().ok_or(io::ErrorKind::BrokenPipe)?;
        input.write_u64(bytes.len() as u64).await?;
        input.write_all(bytes).await?;
        process.wait_with_output().await
    };
    let mut output = exchange.await.map_err(|error| CompileError::Aborted(error.to_string()))?;
    let cause = |text| String::from_utf8_lossy(text).into();
    match output.stdout.split_first().filter(|_| output.status.success()) {
        Some((&COMPILED, _)) => Ok(output.stdout.split_off(1)),
        Some((&DAMAGED, text)) => Err(CompileError::Damaged(cause(text))),
        Some((&UNSUPPORTED, text)) => Err(CompileError::Unsupported(cause(text))),
        _ => Err(CompileError::Aborted(format!("its process ended with {}", output.status))),
    }
}

/// The main function of the compiler's process: compiles one component from stdin to stdout.
pub fn serve_one_compile() -> io::Result<()> {
    let (mut length, mut bytes) = ([0; 8], Vec::new());
    io::stdin().read_exact(&mut length)?;
    io::stdin().take(u64::from_be_bytes(length)).read_to_end(&mut bytes)?;
    // The gateway holds stdin open while it lives. If it crashes, this thread ends the process.
    std::thread::Builder::new().spawn(|| {
        let _ended = io::stdin().read(&mut [0]);
        std::process::exit(1)
    })?;
    let engine = super::engine().map_err(|error| io::Error::other(error.to_string()))?;
    let (outcome, rest) = match compile(&engine, &bytes) {
        Ok(code) => (COMPILED, code),
        Err(CompileError::Damaged(cause)) => (DAMAGED, cause.into()),
        Err(CompileError::Unsupported(cause)) => (UNSUPPORTED, cause.into()),
        Err(CompileError::Aborted(cause)) => return Err(io::Error::other(cause)),
    };
    let mut output = io::stdout().lock();
    output.write_all(&[outcome])?;
    output.write_all(&rest)?;
    output.flush()
}
