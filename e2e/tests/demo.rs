//! `make demo`'s program, on the `peerfill` that `cargo test --workspace` has built beside it.

#[test]
fn the_demo_shows_all_three_promises() {
    let output = std::process::Command::new(env!("CARGO_BIN_EXE_demo")).output().unwrap();
    let [printed, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success() && printed.ends_with("All three promises held.\n"), "{printed}{errors}");
}
