use std::io::Write;

use anyhow::Context;
use clap::{Parser, Subcommand};
use peerfill_operator::Image;
use tracing_subscriber::EnvFilter;

/// Runs peerfill rings on Kubernetes.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Manage every CacheCluster, until told to stop
    Run {
        /// The image that members and clients run
        #[arg(long, env = "PEERFILL_IMAGE")]
        image: String,
        /// When a node pulls that image
        #[arg(long, env = "PEERFILL_IMAGE_PULL_POLICY", default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
        image_pull_policy: String,
        /// The name of the MutatingWebhookConfiguration, and of its Service in the operator's namespace
        #[arg(long, env = "PEERFILL_WEBHOOK")]
        webhook: String,
    },
    /// Print the CustomResourceDefinition
    Crd,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    match Arguments::parse().command {
        Command::Crd => Ok(std::io::stdout().write_all(peerfill_operator::definition_yaml()?.as_bytes())?),
        Command::Run { image, image_pull_policy, webhook } => {
            let filter = EnvFilter::try_from_env("PEERFILL_LOG").unwrap_or_else(|_| EnvFilter::new("info,kube=warn"));
            tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).init();
            let client = kube::Client::try_default().await.context(
                "cannot find a Kubernetes to talk to; run in a pod with a service account, or set KUBECONFIG",
            )?;
            peerfill_operator::run(client, Image { name: image, pull_policy: image_pull_policy }, webhook).await
        }
    }
}
