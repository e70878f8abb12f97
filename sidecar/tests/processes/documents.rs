//! What the documents say is run: the README's and the tutorial's commands, the examples, the OpenAPI
//! document and every link.

use std::path::{Path, PathBuf};
use std::process::Command;

use peerfill_e2e::{Endpoint, eventually, shell_blocks};

use crate::programs::{Ongoing, PYTHON_TOOLS, in_project, program, run, url};
use crate::support::*;

fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(path).unwrap()
}

/// Those under "On Kubernetes" are run by `make e2e`.
#[tokio::test]
async fn the_readmes_quick_start_prints_what_it_says() {
    let (mut ring, _) = ring_of(&[], NO_ORIGIN).await;
    let ports = ring.addresses("dev");
    let readme = read(in_project("README.md"));
    let [setup, calls] = &shell_blocks(&readme, "Quick start")[..] else { panic!("there are not two blocks") };
    let programs = program().parent().unwrap().to_owned();
    let shell = |line: &str| {
        let line = line.replace("6380", "${APP}").replace("8080", "${ORIGIN}");
        let mut bash = Command::new("bash");
        bash.args(["-euc", &format!("exec {line}")]).current_dir(in_project("")).env("no_proxy", "*");
        bash.env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()));
        bash.env("APP", ports.app.port().to_string()).env("ORIGIN", ports.proxy.port().to_string());
        bash.env("PEERFILL_LISTEN", ports.app.to_string()).env("PEERFILL_ADMIN_LISTEN", ports.admin.to_string());
        bash.env_remove("PEERFILL_URL").env("TMPDIR", ring.write("empty", "").parent().unwrap());
        bash
    };
    let [install, origin, dev] =
        setup.lines().map(|line| line.split(" #").next().unwrap().trim_end()).collect::<Vec<_>>()[..]
    else {
        panic!("{setup}")
    };
    // The binary under test stands for the one that this would build.
    assert_eq!(install, "cargo install --locked --path sidecar");
    let origin = Ongoing::start(&mut shell(origin.trim_end_matches('&')));
    let dev = Ongoing::start(&mut shell(dev));
    dev.line_with("Ready").await;
    eventually("the origin listens", async || Endpoint::new(ports.proxy).open("").await.is_ok()).await;
    for line in calls.lines() {
        let printed = run(&mut shell(line), "install curl").await;
        let said = line.split_once("# prints ").map_or("", |(_, said)| said.split('"').nth(1).unwrap());
        assert!(printed.contains(said), "{line}\n{printed}");
    }
    origin.line_with("GET /rustfmt.toml").await;
    assert_eq!(origin.lines().iter().filter(|line| line.contains("GET /rustfmt.toml")).count(), 1);

    for line in shell_blocks(&readme, "Working on it").iter().flat_map(|block| block.lines()) {
        run(&mut shell(&line.replacen("make ", "make --dry-run ", 1)), "install make").await;
    }
}

/// The tutorial's `sh` blocks before its part on Kubernetes, each with the `text` block after it, or with no output.
fn steps_of(tutorial: &str) -> Vec<(&str, &str)> {
    let (local_part, _) = tutorial.split_once("## The same on Kubernetes").unwrap();
    let mut steps = Vec::new();
    for block in local_part.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", commands) => steps.push((commands, "")),
            ("text", output) => steps.last_mut().unwrap().1 = output,
            (language, _) => panic!("a block of {language:?} would not be checked"),
        }
    }
    steps
}

/// It has a network of its own, so the commands run as they are written, with their fixed ports. It has its own process
/// ids too, so all that it starts ends with it.
#[tokio::test]
async fn the_tutorial_prints_what_it_says() {
    const END_OF_STEP: &str = "end of a step\n";
    let _whole_machine = heavy_ring_of(&[], NO_ORIGIN).await;
    let tutorial = read(in_project("docs/start/tutorial.md"));
    let steps = steps_of(&tutorial);
    let script: String = steps.iter().map(|(commands, _)| format!("{commands}echo {END_OF_STEP}")).collect();
    let folder = tempfile::tempdir().unwrap();
    let path = format!("{}:{}:/usr/sbin", program().parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut bash = Command::new("unshare");
    bash.args(["--map-root-user", "--net", "--pid", "--kill-child", "timeout", "100", "bash", "-euc"]);
    bash.arg(format!("ip link set lo up\n{script}")).current_dir(&folder).env_clear().env("PATH", path);
    let printed = run(&mut bash, "install curl, python3 and iproute2, and allow user namespaces").await;

    // A terminal does not show the carriage return at the end of a header.
    let printed = printed.replace('\r', "");
    let printed: Vec<_> = printed.split_terminator(END_OF_STEP).collect();
    assert!(steps.len() > 10 && printed.len() == steps.len(), "{printed:?}");
    for ((commands, expected), printed) in steps.into_iter().zip(printed) {
        let is_as_expected = match expected.split_once("...") {
            Some((beginning, _)) => printed.starts_with(beginning),
            None => printed == expected,
        };
        assert!(is_as_expected, "{commands}printed:\n{printed}but the tutorial says:\n{expected}");
    }
}

#[tokio::test]
async fn the_example_in_each_language_writes_reads_and_deletes() {
    let (ring, _) = heavy_ring_of(THREE, NO_ORIGIN).await;
    for (runner, file) in
        [("sh", "client.sh"), ("python3", "client.py"), ("node", "client.mjs"), ("go run", "client.go")]
    {
        let mut words = runner.split(' ');
        let remedy = format!("install {runner}");
        let mut command = Command::new(words.next().unwrap());
        command.args(words).arg(file).current_dir(in_project("examples/clients"));
        let printed = run(command.env("PEERFILL_URL", url(&ring["a"])).env("no_proxy", "*"), &remedy).await;
        assert_eq!(printed, "hello\nno value\n", "{file}");
    }
}

#[tokio::test]
async fn schemathesis_finds_the_server_as_the_openapi_document_says() {
    let (ring, _) = heavy_ring_of(THREE, NO_ORIGIN).await;
    let folder = tempfile::tempdir().unwrap();
    let mut schemathesis = Command::new(in_project("target/python/bin/st"));
    schemathesis.arg("--config-file").arg(in_project("e2e/python/schemathesis.toml"));
    schemathesis.arg("run").arg(in_project("docs/reference/openapi.yaml")).args(["--url", &url(&ring["a"])]);
    schemathesis.env("SCHEMATHESIS_HOOKS", in_project("e2e/python/schemathesis_hooks.py")).env("no_proxy", "*");
    let report = run(schemathesis.env("PYTHONDONTWRITEBYTECODE", "1").current_dir(&folder), PYTHON_TOOLS).await;
    assert!(report.contains("Tested: 20"), "{report}");
}

fn entries(folder: PathBuf) -> impl Iterator<Item = PathBuf> {
    std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

fn is_markdown(path: &Path) -> bool {
    path.extension().is_some_and(|it| it == "md")
}

fn pages_of_the_manual() -> impl Iterator<Item = PathBuf> {
    entries(in_project("docs")).flat_map(entries).filter(|path| is_markdown(path))
}

fn anchor(heading: &str) -> String {
    let plain = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    plain.replace(|it: char| !it.is_alphanumeric() && it != '-', "")
}

#[test]
fn every_source_path_in_the_architecture_exists() {
    let text = read(in_project("ARCHITECTURE.md"));
    let folders = ["", "sidecar/src", "sidecar/crates/node/src", "sidecar/crates/store/src"].map(in_project);
    let is_path = |name: &&str| name.contains('/') && !name.contains([' ', '\n']);
    let paths: Vec<_> = text.split('`').skip(1).step_by(2).filter(is_path).collect();
    let missing: Vec<_> = paths.iter().filter(|path| !folders.iter().any(|it| it.join(path).exists())).collect();
    assert!(paths.len() > 20 && missing.is_empty(), "{missing:?} of {} paths do not exist", paths.len());
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut links = 0;
    for document in entries(in_project("")).filter(|path| is_markdown(path)).chain(pages_of_the_manual()) {
        let text = read(&document);
        for link in text.split("](").skip(1).filter_map(|rest| rest.split(')').next()).filter(|it| !it.contains("://"))
        {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { document.clone() } else { document.with_file_name(file) };
            let has_heading = || read(&target).lines().any(|line| line.starts_with('#') && anchor(line) == heading);
            assert!(target.exists() && (heading.is_empty() || has_heading()), "{}: {link}", document.display());
            links += 1;
        }
    }
    assert!(links > 100);
}

#[test]
fn the_readme_leads_to_every_page_of_the_manual() {
    let readme = read(in_project("README.md"));
    for page in pages_of_the_manual() {
        let link = format!("({})", page.strip_prefix(in_project("")).unwrap().display());
        assert!(readme.contains(&link), "the README has no link {link}");
    }
}
