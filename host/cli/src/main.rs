//! The `oribi` command.

mod bootstrap;
mod client;
mod config_file;
mod demo;
mod error;
mod filter;
mod import;
mod listen;
mod output;
mod permissions;
mod serve;
mod settings;
mod storage;

use std::process::ExitCode;

use clap::Parser;

use crate::error::Result;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A multi-tenant API gateway that speaks Okapi's protocol, with sandboxed Wasm filters.
#[derive(Parser)]
#[command(name = "oribi", version)]
enum Command {
    /// Run the gateway.
    Serve(Box<settings::Settings>),
    /// Run a throwaway gateway with sample modules, and walk through real requests.
    Demo(demo::Options),
    /// Make, build, inspect and test filters.
    #[command(subcommand)]
    Filter(filter::Command),
    /// Secure a running gateway, or one of its tenants, with a first administrator.
    Bootstrap(bootstrap::Options),
    /// Check the permissions that module descriptors define and require.
    #[command(subcommand)]
    Permissions(permissions::Command),
    /// Copy the store to a file. The gateway may be running.
    Backup(storage::Backup),
    /// Make the store what a backup holds. Running gateways follow it.
    Restore(storage::Restore),
    /// Take over from another gateway.
    #[command(subcommand)]
    Import(import::Command),
}

fn run() -> Result<()> {
    match Command::parse_from(config_file::arguments()?) {
        Command::Serve(settings) => block_on(serve::run(*settings)),
        Command::Demo(options) => block_on(demo::run(options)),
        Command::Filter(command) => command.run(),
        Command::Bootstrap(options) => block_on(bootstrap::run(options)),
        Command::Permissions(command) => command.run(),
        Command::Backup(options) => block_on(storage::back_up(options)),
        Command::Restore(options) => block_on(storage::restore(options)),
        Command::Import(command) => block_on(import::run(command)),
    }
}

/// The control plane's runtime. With two threads, a long admin call does not delay accepting.
fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("oribi-control")
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(work);
    // A filter that is still compiling is not worth the wait.
    runtime.shutdown_background();
    outcome
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
