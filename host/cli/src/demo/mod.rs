//! `oribi demo`: the cast of Okapi's security model, on real sockets.

mod client;
mod modules;
mod walk;

use std::{net::SocketAddr, sync::Arc};

use oribi_sandbox::Keys;
use serde_json::json;

use self::{client::Client, modules::Modules};
use crate::{
    error::{Error, Result},
    output::{self, Output},
    serve::{Server, stop_on_signal},
    settings::{self, Settings},
};

const TENANT: &str = "ourlib";

#[derive(clap::Args)]
pub struct Options {
    /// The loopback address to listen on.
    #[arg(
        long,
        value_name = "ADDRESS",
        default_value = "127.0.0.1:9130",
        value_parser = settings::address
    )]
    listen: SocketAddr,
    /// Exit after the walk-through, with a failure if a step went wrong.
    #[arg(long)]
    once: bool,
}

pub async fn run(options: Options) -> Result<()> {
    if !options.listen.ip().is_loopback() {
        return Err(Error::Usage(
            "the demo's admin API is open, so it listens on loopback only".into(),
        ));
    }
    output::start_diagnostics(tracing::Level::WARN.into());
    let folder = tempfile::Builder::new().prefix("oribi-demo-").tempdir()?;
    let secret = Keys::generate_secret().map_err(|error| Error::Demo(error.message))?;
    let settings = Settings::for_demo(options.listen, folder.path(), &secret)?;

    let (output, stop) = (Arc::new(Output::default()), stop_on_signal()?);
    let server = Server::open(&settings, output.clone()).await?;
    let client = Client::new(&format!("http://{}", server.address))?;
    let show = async {
        let _stop_when_done = stop.clone().drop_guard();
        let modules = Modules::start().await?;
        install(&client, &modules).await?;
        walk::walk(&client, &modules, &Keys::from_secret(&secret), &output).await?;
        if !options.once {
            output.start_writing()?;
            println!("Serving on {client}, with the access log below. Ctrl-C stops it.");
            stop.cancelled().await;
        }
        Ok(())
    };
    let (served, shown) = tokio::join!(server.serve(stop.clone()), show);
    served.and(shown)
}

/// Sets everything up through the admin API, as an operator would.
async fn install(client: &Client, modules: &Modules) -> Result<()> {
    let descriptors = modules::descriptors();
    client.admin("POST", "/_/proxy/import/modules", json!(descriptors)).await?;
    let mut wishes = Vec::new();
    for id in descriptors.iter().map(|descriptor| &descriptor["id"]) {
        client
            .admin(
                "POST",
                "/_/discovery/modules",
                json!({ "srvcId": id, "instId": id, "url": modules.url }),
            )
            .await?;
        wishes.push(json!({ "id": id }));
    }
    wishes.extend([json!({ "id": "oribi-auth" }), json!({ "id": "oribi-log" })]);
    client
        .admin("POST", "/_/proxy/tenants", json!({ "id": TENANT, "name": "Our library" }))
        .await?;
    client.admin("POST", &format!("/_/proxy/tenants/{TENANT}/install"), json!(wishes)).await?;
    let config =
        json!({ "hosts": { "ourlib.localhost": TENANT }, "prefixes": { "/ourlib": TENANT } });
    client
        .admin(
            "PUT",
            "/_/proxy/tenants/supertenant/filters/oribi-tenant",
            json!({ "config": config }),
        )
        .await
}
