//! The project's own documents, for the tests that keep them true.

use std::path::Path;

/// The `sh` blocks in the section that has this heading.
pub fn shell_blocks(markdown: &str, heading: &str) -> Vec<String> {
    let section = markdown.split("\n## ").find(|section| section.lines().next() == Some(heading));
    let blocks = section.unwrap_or_else(|| panic!("there is no section {heading:?}")).split("```sh\n").skip(1);
    blocks.filter_map(|rest| rest.split("```").next()).map(str::to_owned).collect()
}

const GENERATED_FROM_HERE: &str = "<!-- `make reference` writes the rest of this page. Do not edit it. -->\n";

/// Fails unless the generated part of `docs/reference/{name}` is this text. Under `make reference`, it writes it first.
pub fn assert_reference_is(name: &str, text: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/reference").join(name);
    let page = std::fs::read_to_string(&path).expect("the page exists");
    let (introduction, generated) = page.split_once(GENERATED_FROM_HERE).expect("the page marks its generated part");
    if std::env::var_os("PEERFILL_WRITE_REFERENCE").is_some() {
        std::fs::write(&path, [introduction, GENERATED_FROM_HERE, text].concat()).expect("the page is writable");
    } else {
        assert!(generated == text, "{name} is out of date; run `make reference`");
    }
}
