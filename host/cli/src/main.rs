//! The `oribi` binary: defines its commands, parses the command line and runs the chosen command.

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
  1  the command failed, or a check that it ran did not pass
  2  the command line or a setting is invalid
  3  the gateway did not answer
  4  the gateway refused the credentials, or there were none
  5  the gateway has no such tenant, module or other object
For a command that uses an OCI registry, 3 to 5 may refer to the registry."
)]
enum Command {
    /// Run the gateway.
    Serve(Box<settings::Settings>),
    /// Run a temporary gateway with sample modules, and walk through example requests.
    Demo(demo::Options),
    /// List, add and remove tenants, and set their host names and path prefixes.
    #[command(alias = "tenants")]
    Tenant(remote::tenants::Options),
    /// List, add and remove the HTTP services behind the gateway.
    #[command(alias = "services")]
    Service(remote::services::Options),
    /// Register FOLIO modules and their instances, and check their health.
    #[command(alias = "modules")]
    Module(remote::modules::Options),
    /// Enable, upgrade or disable a tenant's modules and services.
    Install(remote::install::Options),
    /// Create, test and publish Wasm filters, and manage those of a gateway.
    #[command(subcommand, alias = "filters")]
    Filter(filter::Command),
    /// List a tenant's routes, with the backend and the permissions of each.
    Routes(remote::traffic::Options),
    /// Print a tenant's requests live, as they finish on the node at --url.
    Tail(remote::traffic::TailOptions),
    /// Show how the gateway would route and authorize a request, as a dry run.
    Explain(remote::explain::Options),
    /// Change a gateway's configuration to match a TOML file.
    Apply(apply::Options),
    /// Print a gateway's configuration as a TOML file for `oribi apply`.
    Export(export::Options),
    /// Sign in to a gateway, and keep the session for the other commands.
    Login(login::Options),
    /// Sign out of a gateway, ending the session of `oribi login`.
    Logout(client::Address),
    /// Secure a running gateway, or one of its tenants, by creating a first administrator.
    Bootstrap(bootstrap::Options),
    /// Check the permissions that module descriptors define and require.
    #[command(subcommand)]
    Permissions(permissions::Command),
    /// Back up the gateway's store (its database) to a file. The gateway may be running.
    Backup(storage::Backup),
    /// Replace the gateway's store with a backup. Running gateways pick up the change.
    Restore(storage::Restore),
    /// Copy the configuration of another gateway into Oribi.
    #[command(subcommand)]
    Import(import::Command),
    /// Prepare to replace Kong and the sidecars of FOLIO's Eureka platform.
    #[command(subcommand)]
    Eureka(eureka_check::Command),
    /// Print the script that gives a shell tab completion for `oribi`.
    #[command(after_help = "Example:\n  source <(oribi completions bash)")]
    Completions {
        /// The shell to print the script for.
        shell: clap_complete::Shell,
    },
    /// Print the manual's page of settings.
    #[command(hide = true)]
    SettingsReference,
}

fn definition() -> clap::Command {
    secret::with_file_flags(Command::command())
}

/// Parses the command line. The keys of `--config` and the contents of secrets' files are appended as
/// further flags, so that clap validates every value in the same way.
fn parse() -> Result<Command> {
    let (definition, mut arguments) = (definition(), Vec::from_iter(std::env::args_os()));
    // These early passes ignore errors, because a required flag may still come from a file.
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
        Command::SettingsReference => {
            let page = definition().find_subcommand("serve").map(settings::reference::page);
            Ok(io::stdout().write_all(page.unwrap_or_default().as_bytes())?)
        }
        Command::Completions { shell } => {
            // clap_complete panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut definition(), "oribi", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

/// Runs a command on the runtime that `serve` uses for its control plane. It has two threads, so that a
/// long admin call does not delay other work.
fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("oribi-control")
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(work);
    // The process exits without waiting for blocking tasks, such as a filter that is still compiling.
    runtime.shutdown_background();
    outcome
}

fn main() -> ExitCode {
    let outcome = run();
    // If nothing reads stderr, the flush times out, and writing the error would block forever.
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The commands, flags and arguments under `command` that have no help text.
    fn without_help(command: &clap::Command) -> Vec<String> {
        let name = command.get_name();
        let bare = command.get_arguments().filter(|argument| argument.get_help().is_none());
        let mut found =
            Vec::from_iter(bare.map(|argument| format!("{name} {}", argument.get_id())));
        found.extend(command.get_about().is_none().then(|| name.to_owned()));
        found.extend(command.get_subcommands().flat_map(without_help));
        found
    }

    #[test]
    fn every_command_flag_and_argument_has_help() {
        assert_eq!(without_help(&definition()), [""; 0]);
    }
}
