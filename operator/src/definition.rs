//! The `CustomResourceDefinition`, as the chart holds it.

use kube::CustomResourceExt;
use peerfill_crds::{CacheCluster, constrain_spec};
use serde_json::Value;

/// The chart's condition is in comments, so that the file is also a manifest that `kubectl apply` takes as it is.
const IF_INSTALLED: &str = "# {{ if dig \"crds\" \"install\" true .Values.AsMap }}";
const END_IF: &str = "# {{ end }}";

pub fn definition_yaml() -> anyhow::Result<String> {
    let mut definition = serde_json::to_value(CacheCluster::crd())?;
    drop_rust_formats(&mut definition);
    constrain_spec(&mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]);
    let yaml = serde_saphyr::to_string(&definition)?;
    Ok(format!("# Generated from crds/src by `make crd`. Do not edit.\n{IF_INSTALLED}\n{yaml}{END_IF}\n"))
}

/// The API server warns at each install of a format that it does not know, such as `uint8`.
fn drop_rust_formats(schema: &mut Value) {
    match schema {
        Value::Object(fields) => {
            fields
                .retain(|name, value| name != "format" || !value.as_str().is_some_and(|text| text.starts_with("uint")));
            fields.values_mut().for_each(drop_rust_formats);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_rust_formats),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    #[test]
    fn every_field_has_a_description() {
        fn check(path: &str, schema: &Value) {
            for (name, field) in schema["properties"].as_object().into_iter().flatten() {
                let path = format!("{path}.{name}");
                assert!(field["description"].as_str().is_some_and(|text| !text.is_empty()), "{path} has none");
                check(&path, field.get("items").unwrap_or(field));
            }
        }
        let definition: Value = serde_saphyr::from_str(&super::definition_yaml().unwrap()).unwrap();
        let root = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        assert!(root["properties"]["spec"].is_object());
        check("", root);
    }

    #[test]
    fn the_chart_holds_the_definition_that_the_types_give() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../charts/peerfill/templates/crd.yaml");
        let in_chart = std::fs::read_to_string(path).unwrap();
        assert!(in_chart == super::definition_yaml().unwrap(), "{path} is out of date; run `make crd`");
    }
}
