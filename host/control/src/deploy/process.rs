//! A module that runs as a child process.

use std::{collections::BTreeMap, io, process::Stdio, time::Duration};

use oribi_catalog::LaunchDescriptor;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{
    process::{Child, Command},
    time::timeout,
};

use crate::error::{Result, invalid};

/// How long to wait after the stop command, and after each signal.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Process {
    child: Child,
    stop_command: Option<Command>,
}

fn command(words: &[&str], env: &BTreeMap<String, String>) -> Command {
    let mut command = Command::new(words.first().unwrap_or(&""));
    // The gateway's `ORIBI_*` variables may hold its keys, so the module must not inherit them.
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ORIBI_"))
    {
        command.env_remove(name);
    }
    // The gateway's stdout is the access log, so the module writes to stderr. Its own process group lets
    // the gateway stop a shell's children too.
    command
        .args(words.iter().skip(1))
        .envs(env)
        .stdin(Stdio::null())
        .stdout(io::stderr())
        .process_group(0)
        .kill_on_drop(true);
    command
}

impl Process {
    pub fn start(
        module: &str,
        descriptor: &LaunchDescriptor,
        env: BTreeMap<String, String>,
        port: u16,
    ) -> Result<Self> {
        let with_port = |line: &str| line.replace("%p", &port.to_string());
        let shell = |line: &str| command(&["sh", "-c", &with_port(line)], &env);
        let mut start = match (&descriptor.exec, &descriptor.cmdline_start) {
            (Some(line), _) if line.contains("%p") => command(
                &with_port(line).split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>(),
                &env,
            ),
            (Some(_), _) => return Err(invalid("Can not deploy: No %p in the exec line")),
            (None, Some(line)) if line.contains("%p") => shell(line),
            (None, Some(_)) => return Err(invalid("Can not deploy: No %p in the cmdlineStart")),
            (None, None) => {
                return Err(invalid(
                    "Can not deploy: No exec, no CmdlineStart in LaunchDescriptor",
                ));
            }
        };
        // The command line is left out: it may hold a password.
        let child = start
            .spawn()
            .map_err(|error| invalid(format!("Execution for service {module} failed: {error}")))?;
        Ok(Self { child, stop_command: descriptor.cmdline_stop.as_deref().map(shell) })
    }

    /// How the process failed, if it has. Exit code 0 is no failure, since a start script may leave its
    /// server running.
    pub fn failure(&mut self) -> Option<String> {
        let status = self.child.try_wait().ok()?.filter(|status| !status.success())?;
        Some(status.code().map_or_else(
            || format!("ended by {status}"),
            |code| format!("returned with exit code {code}"),
        ))
    }

    pub async fn stop(mut self) {
        if let Some(mut command) = self.stop_command.take()
            && !matches!(timeout(STOP_TIMEOUT, command.status()).await, Ok(Ok(status)) if status.success())
        {
            tracing::warn!("a module's cmdlineStop failed");
        }
        for signal in [Signal::TERM, Signal::KILL] {
            // Once the child is reaped it has no id, and that number may be another program's.
            let Some(group) = self.child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?))
            else {
                return;
            };
            let _already_gone = kill_process_group(group, signal);
            let _still_running = timeout(STOP_TIMEOUT, self.child.wait()).await;
        }
    }
}
