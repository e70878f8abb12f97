//! The parts of `docs/reference` that are generated from the flags, and from the definition that `make crd` writes.

use std::collections::HashSet;

use peerfill_e2e::assert_reference_is;
use serde_json::Value;

use crate::programs::{in_project, peerfill, run};

#[tokio::test]
async fn the_command_line_is_as_its_help_says() {
    let help = async |verb: Option<&str>| run(peerfill().args(verb).arg("-h"), "build it").await;
    let overview = help(None).await;
    let mut text = format!("\n## Commands\n\n```text\n{overview}```\n");
    let listed = overview.lines().skip_while(|line| *line != "Commands:").skip(1);
    let mut described = HashSet::new();
    for verb in listed.map_while(|line| line.split_whitespace().next()).filter(|verb| *verb != "help") {
        text += &format!("\n### {verb}\n\n```text\n");
        let mut repeated = Vec::new();
        for line in help(Some(verb)).await.lines() {
            let words: Vec<_> = line.split_whitespace().collect();
            let flag = words.iter().take(2).find(|word| word.starts_with("--")).filter(|_| line.starts_with("  "));
            match flag.filter(|flag| **flag != "--help") {
                Some(flag) if !described.insert(words.join(" ")) => repeated.push(format!("`{flag}`")),
                _ => text += &format!("{line}\n"),
            }
        }
        text += "```\n";
        if !repeated.is_empty() {
            text += &format!("\nIt also takes these options, which are described above: {}.\n", repeated.join(", "));
        }
    }
    assert_reference_is("cli.md", &text.lines().map(|line| format!("{}\n", line.trim_end())).collect::<String>());
}

fn kind(field: &Value) -> String {
    match (field["enum"].as_array(), field["type"].as_str()) {
        (Some(words), _) => {
            words.iter().filter_map(Value::as_str).map(|it| format!("`{it}`")).collect::<Vec<_>>().join(", ")
        }
        (_, Some("array")) => format!("list of {}s", kind(&field["items"])),
        (_, Some(name)) => name.to_owned(),
        _ => "string or number".to_owned(),
    }
}

fn rows(prefix: &str, schema: &Value) -> String {
    let row = |(name, field): (&String, &Value)| {
        let is_required = schema["required"].as_array().is_some_and(|names| names.contains(&name.as_str().into()));
        let kind = kind(field);
        let required = if is_required { ", required" } else { "" };
        let meaning = field["description"].as_str().unwrap_or_default().replace('\n', " ").replace('|', "\\|");
        let parts = match field.get("items") {
            _ if name == "cache" || name == "conditions" => String::new(),
            Some(item) => rows(&format!("{prefix}{name}[]."), item),
            None => rows(&format!("{prefix}{name}."), field),
        };
        format!("| `{prefix}{name}` | {kind}{required} | {meaning} |\n{parts}")
    };
    schema["properties"].as_object().into_iter().flatten().map(row).collect()
}

#[test]
fn the_fields_are_as_their_types_say() {
    let definition = std::fs::read_to_string(in_project("charts/peerfill/templates/crd.yaml")).unwrap();
    let definition: Value = serde_saphyr::from_str(&definition).unwrap();
    let root = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    let table = |schema| format!("| Field | Type | Meaning |\n|---|---|---|\n{}", rows("", schema));
    let settings = table(&root["properties"]["spec"]["properties"]["cache"]);
    let text = format!("\n## Settings\n\n{settings}\n## CacheCluster fields\n\n{}", table(root));
    assert_reference_is("configuration.md", &text);
}
