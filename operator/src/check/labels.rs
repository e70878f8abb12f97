//! The ways in which a workload asks for a client and gets none. The chart's `label-warnings.yaml` has the same rules.

use serde_json::Value;

use crate::names::INJECT;

fn keys<'a>(metadata: &'a Value, map: &str) -> impl Iterator<Item = &'a str> {
    metadata[map].as_object().into_iter().flatten().map(|(key, _)| key.as_str())
}

fn resembles_the_label(key: &str) -> bool {
    let plain = key.to_lowercase().replace('-', "");
    plain.split_once("peerfill").is_some_and(|(_, rest)| rest.contains("inj"))
}

/// `own` is the workload's metadata, and `pods` is that of its pod template, at `path`. The result completes a sentence
/// whose subject is the workload.
pub(super) fn mistake(own: &Value, pods: &Value, path: &str) -> Option<String> {
    if pods["labels"][INJECT].is_string() {
        return None;
    }
    let fault = [pods, own].into_iter().find_map(|metadata| {
        let label = keys(metadata, "labels").find(|key| resembles_the_label(key)).map(|key| match key {
            INJECT => format!("has the label {INJECT} on itself and not on its pods"),
            misspelt => format!("has the misspelt label {misspelt}"),
        });
        label.or_else(|| {
            let key = keys(metadata, "annotations").find(|key| resembles_the_label(key))?;
            Some(format!("has {key} as an annotation and not as a label"))
        })
    })?;
    Some(format!("{fault}, so it gets no client; put {INJECT} in {path}.labels"))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_wrong_place_and_spelling_is_named_unless_the_pods_have_the_label_too() {
        let with = |map: &str, key: &str| json!({map: {key: "catalog"}});
        let none = json!({});
        let right = with("labels", INJECT);
        for (own, pods, words) in [
            (&right, &none, Some("on itself")),
            (&none, &with("annotations", INJECT), Some("as an annotation")),
            (&with("annotations", INJECT), &none, Some("as an annotation")),
            (&none, &with("labels", "peerfill.io/inject"), Some("misspelt label peerfill.io/inject")),
            (&none, &with("labels", "Peer-Fill/injection"), Some("misspelt")),
            (&right, &right, None),
            (&none, &with("labels", "peerfill.dev/member-of"), None),
            (&none, &with("annotations", "linkerd.io/inject"), None),
        ] {
            let found = mistake(own, pods, "metadata");
            assert_eq!(found.is_some(), words.is_some(), "{own} {pods}: {found:?}");
            assert!(found.unwrap_or_default().contains(words.unwrap_or_default()), "{own} {pods}");
        }
    }
}
