//! Running programs beside a ring, without holding up the origin that shares the test's thread.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use peerfill_e2e::{Endpoint, PATIENCE, eventually};
use tokio::time::timeout;

pub(crate) const PYTHON_TOOLS: &str = "run `make python-tools`";

/// From the root of the repository.
pub(crate) fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The program under test. `PEERFILL_TEST_PROGRAM` names another build of it, such as the one in the image.
pub(crate) fn program() -> PathBuf {
    std::env::var_os("PEERFILL_TEST_PROGRAM").map_or_else(|| env!("CARGO_BIN_EXE_peerfill").into(), PathBuf::from)
}

/// That program, with none of the caller's variables.
pub(crate) fn peerfill() -> Command {
    let mut command = Command::new(program());
    command.env_clear();
    command
}

pub(crate) fn url(node: &Endpoint) -> String {
    format!("http://{}", node.address())
}

/// `remedy` says how to get the program.
pub(crate) fn start(command: &mut Command, remedy: &str) -> Child {
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    child.unwrap_or_else(|error| panic!("cannot run {:?}: {error}; {remedy}", command.get_program()))
}

/// Gives it the input and then the end of it, and waits for it to end.
pub(crate) async fn outcome(mut child: Child, input: &[u8]) -> Output {
    let mut stdin = child.stdin.take().unwrap();
    let input = input.to_vec();
    std::thread::spawn(move || stdin.write_all(&input));
    let (sender, output) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| sender.send(child.wait_with_output()));
    timeout(4 * PATIENCE, output).await.expect("the program ends").unwrap().unwrap()
}

/// What it printed, if it succeeds.
pub(crate) async fn finish(child: Child, remedy: &str) -> String {
    let output = outcome(child, b"").await;
    let [printed, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    assert!(output.status.success(), "{printed}{errors}\nIf a part of the program is missing, {remedy}.");
    printed
}

pub(crate) async fn run(command: &mut Command, remedy: &str) -> String {
    finish(start(command, remedy), remedy).await
}

/// A program that runs until it is stopped, or dropped.
pub(crate) struct Ongoing {
    pub child: Child,
    /// Of stdout and stderr together.
    lines: Arc<Mutex<Vec<String>>>,
}

impl Ongoing {
    pub(crate) fn start(command: &mut Command) -> Self {
        let mut child = start(command, "install it");
        let lines = Arc::<Mutex<Vec<String>>>::default();
        let outputs: [Box<dyn std::io::Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        for (output, lines) in outputs.into_iter().zip([lines.clone(), lines.clone()]) {
            std::thread::spawn(move || {
                BufReader::new(output).lines().map_while(Result::ok).for_each(|it| lines.lock().push(it))
            });
        }
        Self { child, lines }
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        self.lines.lock().clone()
    }

    /// Waits for a line that has these words.
    pub(crate) async fn line_with(&self, words: &str) -> String {
        let find = || self.lines().into_iter().find(|line| line.contains(words));
        eventually(&format!("it prints {words:?}"), async || find().is_some()).await;
        find().unwrap()
    }
}

impl Drop for Ongoing {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            eprintln!("{}", self.lines().join("\n"));
        }
    }
}
