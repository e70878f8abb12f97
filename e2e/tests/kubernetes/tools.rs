//! Running kubectl and Helm.

use std::io::Write;
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use tokio::task::block_in_place;

pub(crate) const OPERATOR_NAMESPACE: &str = "peerfill-e2e";

/// How long Kubernetes may take over anything before it counts as hung.
const PATIENCE: Duration = Duration::from_secs(180);

pub(crate) fn setting(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run these tests with `make e2e`"))
}

/// For a step that would disturb any other scenario.
#[track_caller]
pub(crate) fn assert_alone() {
    let is_alone = std::env::args().any(|argument| argument == "--test-threads=1");
    assert!(is_alone, "this scenario cannot share the cluster; begin its name with `alone_`");
}

/// `line` is split at spaces. Returns the output, or after a failure both the error output and the output.
pub(crate) fn try_run(line: &str, last_arguments: &[&str], input: &str) -> Result<String, String> {
    let output = output_of(line, last_arguments, input);
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    let errors = String::from_utf8_lossy(&output.stderr);
    if output.status.success() { Ok(printed) } else { Err(format!("`{line}`: {errors}{printed}")) }
}

/// The error output of a command that succeeds.
#[track_caller]
pub(crate) fn warnings_of(line: &str, input: &str) -> String {
    let output = output_of(line, &[], input);
    let errors = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "`{line}`: {errors}");
    errors
}

fn output_of(line: &str, last_arguments: &[&str], input: &str) -> Output {
    // So that a bare `cargo test` cannot act on whichever cluster a person last used.
    setting("E2E_IMAGE");
    let mut words = line.split_whitespace();
    let program = words.next().expect("a command names its program");
    let mut command = Command::new(program);
    command.args(words).args(last_arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    // The origin and the traffic share this runtime, and go on meanwhile.
    let output = block_in_place(|| {
        let mut child = command.spawn()?;
        child.stdin.take().expect("it is piped").write_all(input.as_bytes())?;
        child.wait_with_output()
    });
    output.unwrap_or_else(|error| panic!("cannot run {program}, which these tests need: {error}"))
}

#[track_caller]
pub(crate) fn run(line: &str) -> String {
    try_run(line, &[], "").unwrap_or_else(|error| panic!("{error}"))
}

/// One of the scripts in `e2e/python`.
pub(crate) fn python(script: &str) -> Command {
    let mut command = Command::new("python3");
    command.arg(format!("python/{script}")).env("PYTHONPATH", "python/packages");
    command
}

/// Returns what `look` first finds. It looks less often than `eventually` does, since each look starts a kubectl.
pub(crate) async fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "waited {PATIENCE:?} in vain until {what}");
        tokio::time::sleep(Duration::from_millis(400)).await;
    }
}

/// Makes a namespace that admits only pods of the restricted Pod Security level.
pub(crate) fn make_namespace(name: &str) {
    let labels = serde_json::json!({"pod-security.kubernetes.io/enforce": "restricted"});
    let namespace =
        serde_json::json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name, "labels": labels}});
    try_run("kubectl apply -f -", &[], &namespace.to_string()).unwrap();
}
