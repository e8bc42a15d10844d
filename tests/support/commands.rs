//! Runs `oribi` commands against a gateway.

use std::process::Command;

use super::{Gateway, Value, oribi};

pub struct CommandOutput {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl CommandOutput {
    /// Checks the exit code and a part of the output, and returns stdout. For a code other than 0, `part`
    /// must name the cause.
    #[track_caller]
    pub fn is(self, code: i32, part: &str) -> String {
        let all = format!("{}{}", self.stdout, self.stderr);
        assert!(code == 0 || !part.is_empty(), "name the cause of exit {code}. It printed: {all}");
        assert!(self.code == code && all.contains(part), "exit {}: {all}", self.code);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.is(0, "")).unwrap()
    }
}

pub fn command(gateway: &Gateway, line: &str) -> Command {
    let mut command = oribi();
    command.args(line.split(' ')).env("ORIBI_URL", gateway.url()).current_dir(gateway.path(""));
    command.env("XDG_CONFIG_HOME", gateway.path("config"));
    command
}

pub fn finish(command: &mut Command) -> CommandOutput {
    let output = command.output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    CommandOutput { code: output.status.code().unwrap(), stdout, stderr }
}

pub fn run(gateway: &Gateway, line: &str) -> CommandOutput {
    finish(&mut command(gateway, line))
}
