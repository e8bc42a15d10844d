//! The `oribi` command.

mod apply;
mod bootstrap;
mod client;
mod component_files;
mod demo;
mod error;
mod eureka_check;
mod export;
mod filter;
mod import;
mod listen;
mod login;
mod oci;
mod output;
mod permissions;
mod remote;
mod serve;
mod session;
mod settings;
mod storage;
mod terminal;
mod variables;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{CommandFactory, FromArgMatches, Parser};
use oribi_gateway::telemetry::diagnostics;

use crate::{
    error::{Error, Result},
    settings::{config_file, secret},
};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// A multi-tenant API gateway with sandboxed Wasm filters, for any HTTP service and for FOLIO.
#[derive(Parser)]
#[command(
    name = "oribi",
    version,
    after_help = "Exit codes:
  1  it failed, or the answer is no     4  the gateway wants other credentials
  2  the command was used wrongly       5  the gateway knows no such thing
  3  the gateway did not answer
With a registry, 3 to 5 say the same of it."
)]
enum Command {
    /// Run the gateway.
    Serve(Box<settings::Settings>),
    /// Run a throwaway gateway with sample modules, and walk through real requests.
    Demo(demo::Options),
    /// List, add and remove tenants.
    #[command(alias = "tenants")]
    Tenant(remote::tenants::Options),
    /// List, add and remove HTTP services.
    #[command(alias = "services")]
    Service(remote::services::Options),
    /// Register modules and their instances, and probe them.
    #[command(alias = "modules")]
    Module(remote::modules::Options),
    /// Enable, upgrade or disable a tenant's modules and services.
    Install(remote::install::Options),
    /// Make and test filters, and manage those of a gateway.
    #[command(subcommand, alias = "filters")]
    Filter(filter::Command),
    /// List a tenant's routes.
    Routes(remote::traffic::Options),
    /// Print a tenant's requests as they end, from the node that --url leads to.
    Tail(remote::traffic::TailOptions),
    /// Say what a request would meet, and why. Nothing is changed.
    Explain(remote::explain::Options),
    /// Make a gateway match a file.
    Apply(apply::Options),
    /// Print a gateway as a file for `apply`.
    Export(export::Options),
    /// Sign in to a gateway, and keep the session for the other commands.
    Login(login::Options),
    /// End that session.
    Logout(client::Address),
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
    /// Prepare the move from Kong and the sidecars of FOLIO's Eureka platform.
    #[command(subcommand)]
    Eureka(eureka_check::Command),
    /// Print completions for a shell.
    #[command(after_help = "Example:\n  source <(oribi completions bash)")]
    Completions { shell: clap_complete::Shell },
}

fn definition() -> clap::Command {
    secret::with_file_flags(Command::command())
}

/// What the settings file and the files of secrets hold is parsed as further flags.
fn parse() -> Result<Command> {
    let (definition, mut arguments) = (definition(), Vec::from_iter(std::env::args_os()));
    // A flag that is required may yet come from a file.
    let so_far =
        |arguments: &[_]| definition.clone().ignore_errors(true).get_matches_from(arguments);
    if let Some((serve, given)) =
        definition.find_subcommand("serve").zip(so_far(&arguments).subcommand_matches("serve"))
    {
        arguments.extend(config_file::flags(serve, given)?);
    }
    arguments.extend(secret::flags_from_files(&definition, &so_far(&arguments))?);
    let matches = definition.get_matches_from(arguments);
    Ok(Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()))
}

fn run() -> Result<()> {
    if std::env::args_os().nth(1).is_some_and(|first| first == serve::COMPILE_COMMAND) {
        return Ok(oribi_sandbox::serve_one_compile()?);
    }
    match parse()? {
        Command::Serve(settings) => block_on(serve::run(*settings)),
        Command::Demo(options) => block_on(demo::run(options)),
        Command::Tenant(options) => block_on(remote::tenants::run(options)),
        Command::Service(options) => block_on(remote::services::run(options)),
        Command::Module(options) => block_on(remote::modules::run(options)),
        Command::Install(options) => block_on(remote::install::run(options)),
        Command::Filter(command) => command.run(),
        Command::Routes(options) => block_on(remote::traffic::routes(options)),
        Command::Tail(options) => block_on(remote::traffic::tail(options)),
        Command::Explain(options) => block_on(remote::explain::run(options)),
        Command::Apply(options) => block_on(apply::run(options)),
        Command::Export(options) => block_on(export::run(options)),
        Command::Login(options) => block_on(login::run(options)),
        Command::Logout(address) => block_on(login::log_out(address)),
        Command::Bootstrap(options) => block_on(bootstrap::run(options)),
        Command::Permissions(command) => command.run(),
        Command::Backup(options) => block_on(storage::back_up(options)),
        Command::Restore(options) => block_on(storage::restore(options)),
        Command::Import(command) => block_on(import::run(command)),
        Command::Eureka(command) => block_on(eureka_check::run(command)),
        Command::Completions { shell } => {
            // clap_complete panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut definition(), "oribi", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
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
    let outcome = run();
    // If stderr's reader is stuck, writing the error would never end.
    let is_stderr_read = diagnostics::flush(serve::FINAL_FLUSH_TIMEOUT);
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::FAILURE,
        Err(error) => {
            if is_stderr_read {
                terminal::print_error(&format!("error: {error}"));
            }
            error.exit_code().into()
        }
    }
}
