//! The last release: its programs, and the facts about it that every later release must keep.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

fn in_folder(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("released").join(name)
}

/// The folder with its programs. The first call builds them, which takes minutes.
pub fn programs() -> PathBuf {
    let mut build = Command::new(in_folder("build"));
    // Cargo sets these for a test. Some build scripts watch them, and would run again.
    let is_cargos = |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_cargos)) {
        build.env_remove(name);
    }
    let output = build.stderr(Stdio::inherit()).output().expect("e2e/released/build can be run");
    assert!(output.status.success(), "the last release cannot be built; run e2e/released/build to see why");
    String::from_utf8_lossy(&output.stdout).trim_end().into()
}

/// Whether this is `make pin`, which adds today's facts to the released ones.
pub fn is_being_pinned() -> bool {
    std::env::var_os("PEERFILL_PIN").is_some()
}

/// The lines of `e2e/released/{file}`. Under `make pin`, today's are first added to it.
pub fn pinned(file: &str, today: &BTreeSet<String>) -> BTreeSet<String> {
    let text = std::fs::read_to_string(in_folder(file)).unwrap_or_default();
    let mut lines: BTreeSet<_> = text.lines().map(str::to_owned).collect();
    if is_being_pinned() {
        lines.extend(today.iter().cloned());
        let text: String = lines.iter().map(|line| format!("{line}\n")).collect();
        std::fs::write(in_folder(file), text).expect("e2e/released is writable");
    }
    assert!(!lines.is_empty(), "e2e/released/{file} is missing or empty");
    lines
}

/// Fails unless each line of `e2e/released/{file}` is among today's facts. So an addition passes, and a change fails.
#[track_caller]
pub fn assert_kept(file: &str, today: impl IntoIterator<Item = String>) {
    let today = today.into_iter().collect();
    let broken: Vec<_> = pinned(file, &today).difference(&today).cloned().collect();
    assert!(
        broken.is_empty(),
        "users of the last release rely on these, from e2e/released/{file}:\n{}",
        broken.join("\n")
    );
}

/// Each metric's type, and each series without its value. The values of the labels in `free` are left out too.
pub fn metric_facts(page: &str, free: &[&str]) -> Vec<String> {
    let label = |pair: &str| match pair.split_once('=') {
        Some((name, _)) if free.contains(&name) => name.to_owned(),
        _ => pair.to_owned(),
    };
    let fact = |line: &str| {
        if let Some(comment) = line.strip_prefix("# ") {
            return comment.strip_prefix("TYPE ").map(str::to_owned);
        }
        let (series, _value) = line.rsplit_once(' ')?;
        let (name, labels) = series.trim_end_matches('}').split_once('{').unwrap_or((series, ""));
        Some(format!("{name}{{{}}}", labels.split(',').map(label).collect::<Vec<_>>().join(",")))
    };
    page.lines().filter_map(fact).collect()
}

/// What a command line that works today relies on, for the command and each of its verbs.
pub fn flag_facts(command: &clap::Command) -> Vec<String> {
    fn add(facts: &mut Vec<String>, path: &str, command: &clap::Command) {
        let name_of = |it: &clap::Arg| match it.get_long() {
            Some(long) => format!("--{long}"),
            None => format!("argument {}", it.get_index().unwrap_or_default()),
        };
        let required: Vec<_> = command.get_arguments().filter(|it| it.is_required_set()).map(name_of).collect();
        facts.push(format!("{path} requires {required:?}"));
        for argument in command.get_arguments().filter(|it| it.get_id() != "help") {
            let mut add = |fact: String| facts.push(format!("{path} {} {fact}", name_of(argument)));
            add(match argument.get_action() {
                clap::ArgAction::Append => "takes values".to_owned(),
                action if action.takes_values() => "takes a value".to_owned(),
                _ => "is a switch".to_owned(),
            });
            argument.get_short().into_iter().for_each(|letter| add(format!("is also -{letter}")));
            argument.get_env().into_iter().for_each(|name| add(format!("is also ${}", name.display())));
            argument.get_value_delimiter().into_iter().for_each(|mark| add(format!("is split at {mark:?}")));
            if argument.get_action().takes_values() && !argument.is_hide_default_value_set() {
                add(format!("defaults to {:?}", argument.get_default_values()));
                argument.get_possible_values().iter().for_each(|word| add(format!("may be {}", word.get_name())));
            }
        }
        for verb in command.get_subcommands().filter(|verb| !verb.is_hide_set() && verb.get_name() != "help") {
            add(facts, &format!("{path} {}", verb.get_name()), verb);
        }
    }
    let mut command = command.clone();
    let mut facts = Vec::new();
    command.build();
    add(&mut facts, command.get_name(), &command);
    facts
}

/// What a document that fits this JSON schema relies on: each field's type, words, default and limits.
pub fn schema_facts(path: &str, schema: &serde_json::Value) -> Vec<String> {
    // Prose and parts, and the rules in CEL, whose text grows with each new field.
    const NOT_LIMITS: [&str; 6] = ["$schema", "description", "properties", "items", "enum", "x-kubernetes-validations"];
    let mut limits = schema.as_object().cloned().unwrap_or_default();
    limits.retain(|name, _| !NOT_LIMITS.contains(&name.as_str()));
    let mut facts = vec![format!("{path} {}", serde_json::Value::from(limits))];
    match schema["enum"].as_array() {
        Some(words) => facts.extend(words.iter().map(|word| format!("{path} may be {word}"))),
        None if schema["type"] == "string" => facts.push(format!("{path} is not limited to a list of words")),
        None => {}
    }
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        facts.extend(schema_facts(&format!("{path}.{name}"), field));
    }
    facts.extend(schema.get("items").into_iter().flat_map(|item| schema_facts(&format!("{path}[]"), item)));
    facts
}

#[cfg(test)]
mod tests {
    use clap::{Arg, Command};
    use serde_json::json;

    use super::*;

    fn keeps(after: Vec<String>, before: &[String]) -> bool {
        before.iter().all(|fact| after.contains(fact))
    }

    #[test]
    fn an_optional_field_or_a_word_is_an_addition_and_a_requirement_or_a_limit_is_a_change() {
        let facts = |schema| schema_facts("spec", &schema);
        let before = facts(json!({"properties": {"mode": {"enum": ["a"]}}}));
        assert!(keeps(facts(json!({"properties": {"mode": {"enum": ["a", "b"]}, "new": {}}})), &before));
        for changed in [
            json!({"properties": {"mode": {"enum": ["b"]}}}),
            json!({"properties": {"mode": {"enum": ["a"], "maxLength": 0}}}),
            json!({"properties": {"mode": {"enum": ["a"]}, "new": {}}, "required": ["new"]}),
        ] {
            assert!(!keeps(facts(changed.clone()), &before), "{changed}");
        }
    }

    #[test]
    fn an_optional_flag_is_an_addition_and_a_required_one_or_another_default_is_a_change() {
        let old = Arg::new("old").long("old").default_value("1");
        let new = Arg::new("new").long("new");
        let facts = |arguments: &[Arg]| flag_facts(&Command::new("program").args(arguments));
        let before = facts(std::slice::from_ref(&old));
        assert!(keeps(facts(&[old.clone(), new.clone()]), &before));
        assert!(!keeps(facts(&[old.clone(), new.required(true)]), &before));
        assert!(!keeps(facts(&[old.default_value("2")]), &before));
    }

    #[test]
    fn a_series_is_an_addition_and_another_label_on_an_old_one_is_a_change() {
        let facts = |page| metric_facts(page, &["version"]);
        let before = facts("# TYPE a counter\na{result=\"hit\",version=\"1\"} 3");
        assert!(keeps(facts("# TYPE a counter\na{result=\"hit\",version=\"2\"} 0\na{result=\"new\"} 1"), &before));
        assert!(!keeps(facts("# TYPE a counter\na{result=\"hit\",version=\"1\",zone=\"z\"} 3"), &before));
        assert!(!keeps(facts("# TYPE a gauge\na{result=\"hit\",version=\"1\"} 3"), &before));
    }
}
