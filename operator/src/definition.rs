//! The `CustomResourceDefinition`, as the chart holds it.

use kube::CustomResourceExt;
use peerfill_crds::CacheCluster;
use serde_json::Value;

pub fn definition_yaml() -> anyhow::Result<String> {
    let mut definition = serde_json::to_value(CacheCluster::crd())?;
    drop_rust_formats(&mut definition);
    Ok(format!("# Generated from crds/src by `make crd`. Do not edit.\n{}", serde_saphyr::to_string(&definition)?))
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
    #[test]
    fn the_chart_holds_the_definition_that_the_types_give() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../charts/peerfill/templates/crd.yaml");
        let in_chart = std::fs::read_to_string(path).unwrap();
        assert!(in_chart == super::definition_yaml().unwrap(), "{path} is out of date; run `make crd`");
    }
}
