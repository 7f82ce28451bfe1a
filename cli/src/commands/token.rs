//! `cloak token`.

use std::path::PathBuf;

use cloak_gateway::Permission;

/// Add a new token to a token file, and print it
#[derive(clap::Args)]
#[command(after_help = "Examples:
  export CLOAK_TOKEN=$(cloak token --token-file tokens)
  cloak token --token-file tokens --name backups --buckets photos,mail
  cloak token --token-file tokens --name prometheus --access monitor

A token is also an S3 key: its name is the access key ID, and the token the secret key.
To revoke one, delete its line. A running gateway reads the file again on SIGHUP.")]
pub(crate) struct Args {
    /// The gateway's token file; made with mode 0600 if there is none
    #[arg(long, value_name = "FILE")]
    token_file: PathBuf,

    /// The token's name in the access log [default: a random one]
    #[arg(long)]
    name: Option<String>,

    /// read-write, read-only, or monitor for metrics and status only
    #[arg(long, value_name = "RIGHT", default_value_t)]
    access: Permission,

    /// Limit the token to these buckets [default: all]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    buckets: Vec<String>,
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    let name = args.name.as_deref();
    let token = cloak_gateway::add_token(&args.token_file, name, args.access, &args.buckets)?;
    println!("{}", token.secret);
    tracing::info!(
        "added the token `{}`; send SIGHUP to a gateway that is running",
        token.name
    );
    Ok(())
}
