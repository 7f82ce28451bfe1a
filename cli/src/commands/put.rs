//! `cloak put`.

use std::io;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::{FutureExt, StreamExt, TryStreamExt};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, EXPECT, IF_NONE_MATCH};
use http::{HeaderValue, Method, StatusCode};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use tokio::io::AsyncRead;
use tokio_util::io::ReaderStream;
use tokio_util::sync::CancellationToken;

use crate::client::{GatewayArgs, Location};
use crate::exit::Exit;
use crate::{progress, runtime};

const CHUNK_BYTES: usize = 256 << 10;

/// How long to wait for `100 Continue`, which a proxy may never send.
const CONTINUE_PATIENCE: Duration = Duration::from_secs(2);

/// Store a file in a running gateway
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cloak put report.pdf default/2026/report.pdf
  cloak put report.pdf default/2026/
  tar c photos | cloak put - default/photos.tar")]
pub(crate) struct Args {
    /// The file to store, or - for standard input
    file: PathBuf,

    /// Where to store it; after a bucket alone or a last slash, the file's name is added
    #[arg(value_name = "BUCKET/KEY")]
    location: Location,

    /// The Content-Type that downloads will get
    #[arg(long, value_name = "TYPE")]
    content_type: Option<HeaderValue>,

    /// Fail if the key exists, instead of replacing its object
    #[arg(long)]
    if_absent: bool,

    #[command(flatten)]
    gateway: GatewayArgs,
}

pub(super) fn run(mut args: Args) -> Result<()> {
    let key = &mut args.location.key;
    if key.is_empty() || key.ends_with('/') {
        let name = args
            .file
            .file_name()
            .and_then(|name| name.to_str())
            .filter(|name| *name != "-");
        key.push_str(name.ok_or_else(|| {
            Exit::Usage.error("this input has no name to make a key of; write BUCKET/KEY")
        })?);
    }
    runtime::block_on(async {
        put(&args)
            .await
            .with_context(|| format!("cannot put {}", args.location))
    })
}

async fn put(args: &Args) -> Result<()> {
    let client = args.gateway.client()?;
    let cannot_read = || format!("cannot read {}", args.file.display());
    let (input, length) = open(&args.file).await.with_context(cannot_read)?;
    let bar = progress::bytes("put", length);

    let mut request = client.request(Method::PUT, &args.location.object_path()?);
    if let Some(length) = length {
        request = request.header(CONTENT_LENGTH, length);
    }
    if let Some(content_type) = &args.content_type {
        request = request.header(CONTENT_TYPE, content_type);
    }
    if args.if_absent {
        request = request.header(IF_NONE_MATCH, "*");
    }

    // A refusal that arrives in mid-upload can be lost with the connection, so ask first.
    let go_ahead = CancellationToken::new();
    let wait = tokio::time::timeout(CONTINUE_PATIENCE, go_ahead.clone().cancelled_owned());
    let read_error = Arc::new(OnceLock::new());
    let (sent, failed) = (bar.clone(), read_error.clone());
    let chunks = wait
        .map(|_| ReaderStream::with_capacity(input, CHUNK_BYTES))
        .flatten_stream()
        .inspect(move |chunk| match chunk {
            Ok(bytes) => sent.inc(bytes.len() as u64),
            Err(error) => _ = failed.set(error.to_string()),
        })
        .map_ok(Frame::data);
    let body = StreamBody::new(chunks).boxed_unsync();
    let mut request = request.header(EXPECT, "100-continue").body(body)?;
    hyper::ext::on_informational(&mut request, move |reply| {
        if reply.status() == StatusCode::CONTINUE {
            go_ahead.cancel();
        }
    });

    let result = client.send(request, &bar).await;
    bar.finish_and_clear();
    match read_error.get() {
        Some(error) => Err(io::Error::other(error.clone())).with_context(cannot_read),
        None => result.map(drop),
    }
}

/// The input, and its length if that is known in advance.
async fn open(path: &Path) -> Result<(Pin<Box<dyn AsyncRead + Send>>, Option<u64>)> {
    if path == Path::new("-") {
        return Ok((Box::pin(tokio::io::stdin()), None));
    }
    let file = tokio::fs::File::open(path).await?;
    let metadata = file.metadata().await?;
    ensure!(
        !metadata.is_dir(),
        "it is a folder; put its files one by one, or an archive of it"
    );
    // Pipes, devices and the files under /proc claim to be empty.
    Ok((
        Box::pin(file),
        Some(metadata.len()).filter(|length| *length > 0),
    ))
}
