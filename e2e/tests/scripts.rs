//! The scripts in `cluster/`, where this machine has no container engine and the wrong glibc to run them for real.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

/// Runs a script with `program` replaced by the shell commands in `stand_in`, which get a folder to write to as `$HOME`.
/// The script must fail. Returns that folder and the error output.
fn failure_of(script: &str, arguments: &[&str], program: &str, stand_in: &str) -> (TempDir, String) {
    let folder = TempDir::new().unwrap();
    let program = folder.path().join(program);
    fs::write(&program, format!("#!/bin/sh\n{stand_in}")).unwrap();
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    let output = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("cluster").join(script))
        .args(arguments)
        .env("PATH", format!("{}:{}", folder.path().display(), std::env::var("PATH").unwrap()))
        .envs([("HOME", folder.path()), ("XDG_CACHE_HOME", folder.path())])
        .env("CLUSTER_NAME", "trial")
        .output()
        .unwrap();
    assert!(!output.status.success());
    (folder, String::from_utf8_lossy(&output.stderr).into_owned())
}

#[test]
fn the_real_kind_accepts_the_configuration_and_asks_for_the_nodes_that_the_scripts_name() {
    // kind validates its configuration before it asks the engine for anything but a list. No node can start here.
    let docker = r#"
        echo "$*" >>"$HOME/calls"
        case $* in
          "run "*) sleep 1; echo "no engine" >&2; exit 1 ;;
          info*) echo '{}' ;;
          "network inspect bridge"*) echo 1500 ;;
          -v) echo 'Docker version 28.0.0' ;;
        esac"#;
    let (folder, errors) = failure_of("kind", &["up"], "docker", docker);
    let calls = fs::read_to_string(folder.path().join("calls")).unwrap();
    let nodes = calls.lines().filter_map(|call| call.strip_prefix("run --name trial-")?.split(' ').next());
    let mut nodes: Vec<_> = nodes.collect();
    nodes.sort_unstable();
    assert_eq!(nodes, ["control-plane", "worker", "worker2", "worker3"], "{errors}");
    // The bundle mounts its /proc and /dev.
    assert!(calls.lines().filter(|call| call.starts_with("run ")).all(|call| call.contains("--privileged")));
}

#[test]
fn no_image_is_built_with_a_glibc_whose_static_programs_have_no_dns() {
    for version in ["2.33", "2.9"] {
        let (_, errors) = failure_of("image", &[], "getconf", &format!("echo glibc {version}"));
        assert!(errors.contains(&format!("glibc {version}")) && errors.contains("2.34"), "{errors}");
    }
}
