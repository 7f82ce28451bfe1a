//! `cloak mb`.

use anyhow::{Context, Result};
use http::Method;

use crate::client::{Bucket, GatewayArgs};
use crate::runtime;

/// Make a bucket in a running gateway
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cloak mb photos")]
pub(crate) struct Args {
    /// Its name: lower-case letters, digits, dots and hyphens
    bucket: Bucket,

    #[command(flatten)]
    gateway: GatewayArgs,
}

pub(super) fn run(Args { bucket, gateway }: Args) -> Result<()> {
    runtime::block_on(async {
        let made = gateway.client()?.call(Method::PUT, &bucket.path()).await;
        made.map(drop)
            .with_context(|| format!("cannot make {bucket}"))
    })
}
