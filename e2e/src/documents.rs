//! The project's own documents, for the tests that keep them true.

use std::path::Path;

/// The `sh` blocks in the section that has this heading.
pub fn shell_blocks(markdown: &str, heading: &str) -> Vec<String> {
    let section = markdown.split("\n## ").find(|section| section.lines().next() == Some(heading));
    let blocks = section.unwrap_or_else(|| panic!("there is no section {heading:?}")).split("```sh\n").skip(1);
    blocks.filter_map(|rest| rest.split("```").next()).map(str::to_owned).collect()
}

/// Fails unless `docs/reference/{name}` is this text. Under `make reference`, it writes the file first.
pub fn assert_reference_is(name: &str, text: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/reference").join(name);
    let text = format!("<!-- Written by `make reference`. Do not edit. -->\n{text}");
    if std::env::var_os("PEERFILL_WRITE_REFERENCE").is_some() {
        std::fs::write(&path, &text).expect("docs/reference is writable");
    }
    assert!(std::fs::read_to_string(path).is_ok_and(|it| it == text), "{name} is out of date; run `make reference`");
}
