//! A module that runs as a Docker container.

use std::collections::BTreeMap;

use bollard::{
    Docker,
    auth::DockerCredentials,
    models::ContainerCreateBody,
    query_parameters::{CreateImageOptions, RemoveContainerOptions},
};
use futures_util::TryStreamExt;
use oribi_catalog::LaunchDescriptor;
use serde::Deserialize;
use serde_json::{Value, json};

use super::DeploySettings;
use crate::error::{ApiError, Result, invalid};

/// A registry in which to look for images. The empty default is Docker's own.
#[derive(Clone, Default, Deserialize)]
pub struct DockerRegistry {
    registry: Option<String>,
    username: Option<String>,
    password: Option<String>,
    email: Option<String>,
    serveraddress: Option<String>,
    identitytoken: Option<String>,
}

impl DockerRegistry {
    fn qualify(&self, image: &str) -> String {
        match self.registry.as_deref().map(|prefix| prefix.trim_end_matches('/')) {
            None | Some("") => image.into(),
            Some(prefix) => format!("{prefix}/{image}"),
        }
    }

    fn credentials(&self) -> Option<DockerCredentials> {
        let Self { username, password, email, serveraddress, identitytoken, .. } = self.clone();
        (username.is_some() || identitytoken.is_some()).then(|| DockerCredentials {
            username,
            password,
            email,
            serveraddress,
            identitytoken,
            ..Default::default()
        })
    }
}

impl From<bollard::errors::Error> for ApiError {
    fn from(error: bollard::errors::Error) -> Self {
        invalid(format!("Docker: {error}"))
    }
}

pub(super) struct Container {
    docker: Docker,
    id: String,
}

impl Container {
    pub async fn start(
        settings: &DeploySettings,
        image: &str,
        descriptor: &LaunchDescriptor,
        env: &BTreeMap<String, String>,
        host: &str,
        port: u16,
    ) -> Result<Self> {
        // The name goes into the paths of the Engine API.
        if !image.chars().all(|c| c.is_ascii_alphanumeric() || "._-/:@".contains(c))
            || image.contains("..")
        {
            return Err(invalid("dockerImage: not an image name"));
        }
        let docker = Docker::connect_with_host(&settings.docker_url)?.negotiate_version().await?;
        if descriptor.docker_pull != Some(false) {
            pull(&docker, &settings.docker_registries, image).await;
        }
        let (image, exposed_port) = find(&docker, &settings.docker_registries, image).await?;

        let mut body = json!({
            "Image": image,
            "Env": env.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>(),
            "Cmd": descriptor.docker_cmd,
            "StopSignal": "SIGTERM",
            "HostConfig": {
                "PortBindings": { exposed_port: [{ "HostPort": port.to_string() }] },
                "PublishAllPorts": false,
            },
        });
        for (key, value) in descriptor.docker_args.iter().flatten() {
            body[key] = expand(value, host, port);
        }
        let body: ContainerCreateBody = serde_json::from_value(body)
            .map_err(|error| invalid(format!("dockerArgs: {error}")))?;
        let container = Self { id: docker.create_container(None, body).await?.id, docker };
        match container.docker.start_container(&container.id, None).await {
            Ok(()) => Ok(container),
            Err(error) => {
                container.stop().await;
                Err(error.into())
            }
        }
    }

    pub async fn stop(self) {
        let stopped = self.docker.stop_container(&self.id, None).await;
        let removed = self
            .docker
            .remove_container(
                &self.id,
                Some(RemoveContainerOptions { force: true, ..Default::default() }),
            )
            .await;
        if let Err(error) = stopped.and(removed) {
            tracing::warn!("cannot stop and remove the container {}: {error}", self.id);
        }
    }
}

/// Pulls an image from the first registry that has it. A failure is only logged, since the image may
/// already be on this host.
async fn pull(docker: &Docker, registries: &[DockerRegistry], image: &str) {
    // With no tag, the engine would pull every one.
    let has_tag = image.rsplit('/').next().is_some_and(|name| name.contains([':', '@']));
    for registry in registries {
        let options = CreateImageOptions {
            from_image: Some(registry.qualify(image)),
            tag: (!has_tag).then(|| "latest".into()),
            ..Default::default()
        };
        match docker
            .create_image(Some(options), None, registry.credentials())
            .try_collect::<Vec<_>>()
            .await
        {
            Ok(_) => return,
            Err(error) => tracing::warn!("cannot pull {}: {error}", registry.qualify(image)),
        }
    }
}

/// The image's full name, and the first of its exposed ports, in the engine's order.
async fn find(
    docker: &Docker,
    registries: &[DockerRegistry],
    image: &str,
) -> Result<(String, String)> {
    let mut last_error = invalid("No Docker registry is configured");
    for name in registries.iter().map(|registry| registry.qualify(image)) {
        match docker.inspect_image(&name).await {
            Ok(found) => {
                let port = found.config.and_then(|config| config.exposed_ports?.into_iter().min());
                return Ok((name, port.ok_or_else(|| invalid("Missing EXPOSE in image"))?));
            }
            Err(error) => last_error = error.into(),
        }
    }
    Err(last_error)
}

/// Expands the placeholders in `dockerArgs`: `%p` is the port, `%c` the container host, and `%%` a
/// percent sign.
fn expand(value: &Value, host: &str, port: u16) -> Value {
    match value {
        Value::String(text) => {
            let parts: Vec<_> = text
                .split("%%")
                .map(|part| part.replace("%p", &port.to_string()).replace("%c", host))
                .collect();
            parts.join("%").into()
        }
        Value::Array(items) => items.iter().map(|item| expand(item, host, port)).collect(),
        Value::Object(members) => {
            members.iter().map(|(key, member)| (key, expand(member, host, port))).collect()
        }
        other => other.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placeholders_are_expanded_at_any_depth_unless_escaped() {
        let args = json!({ "a": [{ "b": "%c:%p" }, "100%%p", 1] });
        assert_eq!(expand(&args, "host", 9131), json!({ "a": [{ "b": "host:9131" }, "100%p", 1] }));
    }
}
