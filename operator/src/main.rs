use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use peerfill_operator::Options;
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
    /// Run the operator, which manages CacheClusters until it is stopped
    Run(Box<Options>),
    /// Find the caches, workloads and pods that need attention; exit with status 1 if there are any
    Check {
        /// The namespaces to check, separated by commas [default: all, or your own if you may not list all]
        #[arg(short, long = "namespace", env = "PEERFILL_NAMESPACES", value_name = "NAME", value_delimiter = ',')]
        namespaces: Vec<String>,
    },
    /// Print the CustomResourceDefinition
    Crd,
    /// Write a value to a cache and read it back, as `helm test` does
    SmokeTest {
        /// The URL of the cache's app API
        #[arg(long, env = "PEERFILL_URL")]
        url: String,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<ExitCode> {
    let filter = EnvFilter::try_from_env("PEERFILL_LOG").unwrap_or_else(|_| EnvFilter::new("info,kube=warn"));
    tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).init();
    match Arguments::parse().command {
        Command::Run(options) => peerfill_operator::run(*options).await?,
        Command::Check { namespaces } => {
            if !peerfill_operator::check(namespaces).await? {
                return Ok(ExitCode::FAILURE);
            }
        }
        Command::Crd => std::io::stdout().write_all(peerfill_operator::definition_yaml()?.as_bytes())?,
        Command::SmokeTest { url } => peerfill_operator::smoke_test(&url).await?,
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;
    use peerfill_e2e::released::{assert_kept, flag_facts};

    #[test]
    fn the_last_releases_flags_are_kept() {
        assert_kept("operator-flags.txt", flag_facts(&super::Arguments::command()));
    }
}
