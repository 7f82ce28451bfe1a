//! `cloak get`.

use std::fs::{self, File, Permissions};
use std::io::{self, IsTerminal};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use http::Method;
use hyper::body::{Body, Incoming};
use indicatif::ProgressBar;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::client::{Client, GatewayArgs, Location};
use crate::exit::Exit;
use crate::{progress, runtime};

/// Fetch an object from a running gateway
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cloak get default/2026/report.pdf report.pdf
  cloak get default/2026/report.pdf .
  cloak get default/photos.tar | tar x")]
pub(crate) struct Args {
    /// The object to fetch
    #[arg(value_name = "BUCKET/KEY")]
    location: Location,

    /// A file, which is replaced once all has arrived; a folder; or - for standard output
    #[arg(default_value = "-")]
    file: PathBuf,

    #[command(flatten)]
    gateway: GatewayArgs,
}

pub(super) fn run(args: Args) -> Result<()> {
    runtime::block_on(async {
        let client = args.gateway.client()?;
        let response = client
            .call(Method::GET, &args.location.object_path()?)
            .await;
        let body = response
            .with_context(|| format!("cannot get {}", args.location))?
            .into_body();
        let bar = progress::bytes("get", body.size_hint().exact());
        if args.file == Path::new("-") {
            let bar = if io::stdout().is_terminal() {
                ProgressBar::hidden()
            } else {
                bar
            };
            return copy(&client, body, &mut tokio::io::stdout(), bar).await;
        }
        let path = destination(&args.file, &args.location)?;
        let saved = save(&client, body, &path, bar).await;
        saved.with_context(|| format!("cannot save {}", path.display()))
    })
}

/// In a folder, the file takes the last part of the key as its name.
fn destination(file: &Path, location: &Location) -> Result<PathBuf> {
    if !file.is_dir() && !file.as_os_str().as_encoded_bytes().ends_with(b"/") {
        return Ok(file.to_owned());
    }
    match location.key.rsplit('/').next() {
        None | Some("" | "." | "..") => Err(Exit::Usage.error(format!(
            "{location} does not end in a file name; name a file"
        ))),
        Some(name) => Ok(file.join(name)),
    }
}

async fn save(client: &Client, body: Incoming, path: &Path, bar: ProgressBar) -> Result<()> {
    let old = fs::metadata(path).ok();
    // A rename would replace a device or a pipe, not write to it.
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        let mut device = tokio::fs::File::options().write(true).open(path).await?;
        return copy(client, body, &mut device, bar).await;
    }
    // Write through a symbolic link, as `cp` does.
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let folder = path.parent().unwrap_or(&path);
    ensure!(
        folder.is_dir(),
        "its folder does not exist; make that first"
    );
    let partial = tempfile::Builder::new()
        .prefix(".cloak-get-")
        .permissions(old.map_or(Permissions::from_mode(0o666), |old| old.permissions()))
        .tempfile_in(folder)?;
    let mut file = tokio::fs::File::from_std(File::try_clone(partial.as_file())?);
    copy(client, body, &mut file, bar).await?;
    file.sync_all().await?;
    partial.persist(path).map_err(|failure| failure.error)?;
    Ok(())
}

async fn copy(
    client: &Client,
    mut body: Incoming,
    output: &mut (impl AsyncWrite + Unpin),
    bar: ProgressBar,
) -> Result<()> {
    while let Some(chunk) = client.next_chunk(&mut body).await? {
        output.write_all(&chunk).await?;
        bar.inc(chunk.len() as u64);
    }
    Ok(output.flush().await?)
}
