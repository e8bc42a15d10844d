//! `oribi demo`: runs a temporary gateway with the example modules from Okapi's security model.

mod modules;
mod museum;
mod setup;
mod walkthrough;

use std::{net::SocketAddr, sync::Arc};

use oribi_gateway::telemetry::access_log::AccessLog;
use oribi_sandbox::Keys;

use self::modules::Modules;
use crate::{
    client::Client,
    error::{Error, Result},
    output,
    serve::{Server, stop_on_signal},
    settings::{self, Settings},
};

#[derive(clap::Args)]
pub struct Options {
    /// The address and port for the demo's gateway. It must be loopback, since the admin API is open.
    #[arg(
        long,
        value_name = "ADDRESS",
        default_value = "127.0.0.1:9130",
        value_parser = settings::address
    )]
    listen: SocketAddr,
    /// Exit after the walk-through instead of serving on. The exit code says whether every step worked.
    #[arg(long)]
    once: bool,
}

pub async fn run(options: Options) -> Result<()> {
    if !options.listen.ip().is_loopback() {
        return Err(Error::Usage(
            "the demo's admin API is open, so it listens on loopback only".into(),
        ));
    }
    output::start_diagnostics(tracing::Level::WARN.into())?;
    let folder = tempfile::Builder::new().prefix("oribi-demo-").tempdir()?;
    let secret = Keys::generate_secret().map_err(|error| Error::Demo(error.message))?;
    let settings = Settings::for_demo(options.listen, folder.path(), &secret)?;

    let (access_log, stop) = (Arc::new(AccessLog::default()), stop_on_signal()?);
    let server = Server::open(&settings, access_log.clone()).await?;
    let client = Client::new(&server.url, None)?;
    let show = async {
        let _stop_when_done = stop.clone().drop_guard();
        let modules = Modules::start().await?;
        output::show_admin_audit(false);
        setup::set_up(&client, &modules).await?;
        walkthrough::run(&client, &modules, &Keys::from_secret(&secret), &access_log).await?;
        if !options.once {
            output::show_admin_audit(true);
            access_log.start_writing()?;
            println!("The console is at {client}/_/console");
            println!("Serving on {client}, with the access log below. Ctrl-C stops it.");
            stop.cancelled().await;
        }
        Ok(())
    };
    let (served, shown) = tokio::join!(server.serve(stop.clone()), show);
    served.and(shown)
}
