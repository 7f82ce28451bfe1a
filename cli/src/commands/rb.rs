//! `cloak rb`.

use anyhow::{Context, Result};
use http::Method;

use crate::client::{Bucket, GatewayArgs};
use crate::runtime;

/// Remove an empty bucket from a running gateway
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cloak rb photos")]
pub(crate) struct Args {
    /// The bucket to remove
    bucket: Bucket,

    #[command(flatten)]
    gateway: GatewayArgs,
}

pub(super) fn run(Args { bucket, gateway }: Args) -> Result<()> {
    runtime::block_on(async {
        let removed = gateway.client()?.call(Method::DELETE, &bucket.path()).await;
        removed
            .map(drop)
            .with_context(|| format!("cannot remove {bucket}"))
    })
}
