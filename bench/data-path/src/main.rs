//! Usage: `oribi-data-path ADDRESS SETUP.json`. `bench/run --quick` writes that file.

use std::{env, fs, sync::Arc};

use oribi_data_path::{Error, serve};
use oribi_gateway::telemetry::access_log::AccessLog;
use tokio::net::TcpListener;

/// The same allocator as the `oribi` binary has.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let [_, address, file] = &env::args().collect::<Vec<_>>()[..] else {
        return Err("Usage: oribi-data-path ADDRESS SETUP.json".into());
    };
    let (setup, access_log) =
        (serde_json::from_slice(&fs::read(file)?)?, Arc::<AccessLog>::default());
    access_log.start_writing()?;
    serve(setup, TcpListener::bind(address).await?, access_log).await
}
