//! One client's memory, ports and resources: its pod's annotations, then `spec.client`, then the defaults.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use peerfill_crds::document::Document;
use peerfill_crds::{ADMIN_PORT, APP_PORT, ClientSpec, DEFAULT_CLIENT_MEMORY, Settings, Size};
use serde_json::Value;

use crate::cpu::{CpuDefaults, parse_cpu};
use crate::names::{CLIENT_REVISION, INJECT, OPTIONAL, SETTINGS_TEXT, SETTINGS_VERSION};
use crate::sizing::container_memory;

const PREFIX: &str = "peerfill.dev/";

/// Each annotation, and the field of `spec.client` that it overrides.
type Override = (&'static str, &'static str);
const MEMORY: Override = ("memory", "memory");
const PORT: Override = ("port", "port");
const ADMIN: Override = ("admin-port", "adminPort");
const CPU_REQUEST: Override = ("cpu-request", "resources.requests.cpu");
const CPU_LIMIT: Override = ("cpu-limit", "resources.limits.cpu");
const MEMORY_REQUEST: Override = ("memory-request", "resources.requests.memory");
const MEMORY_LIMIT: Override = ("memory-limit", "resources.limits.memory");
const OVERRIDES: [Override; 7] = [MEMORY, PORT, ADMIN, CPU_REQUEST, CPU_LIMIT, MEMORY_REQUEST, MEMORY_LIMIT];

/// What a client requests unless the chart, the spec or its pod says otherwise.
pub(crate) const USUAL_CPU_REQUEST: &str = "10m";

type Annotations = BTreeMap<String, String>;

pub(crate) struct ClientOptions {
    pub memory: Size,
    pub port: u16,
    pub admin_port: u16,
    /// The container's.
    pub resources: Value,
}

impl ClientOptions {
    /// An error names the annotation or the field at fault.
    pub(crate) fn new(spec: &ClientSpec, annotations: &Annotations, cpu: &CpuDefaults) -> Result<Self, String> {
        let requests = &spec.resources.requests;
        let limits = &spec.resources.limits;
        let cpu_text = |cpu: &Option<IntOrString>| {
            cpu.as_ref().map(|cpu| match cpu {
                IntOrString::Int(cores) => cores.to_string(),
                IntOrString::String(text) => text.clone(),
            })
        };
        let memory = choose(annotations, MEMORY, spec.memory, memory)?.unwrap_or(DEFAULT_CLIENT_MEMORY);
        let admin_port = choose(annotations, ADMIN, spec.admin_port, port)?.unwrap_or(ADMIN_PORT);
        let port = choose(annotations, PORT, spec.port, port)?.unwrap_or(APP_PORT);
        if port == admin_port {
            return Err(format!("the client's port and its admin port are both {port}; change one of them"));
        }
        let memory_limit = choose(annotations, MEMORY_LIMIT, limits.memory, |text| match text.parse::<Size>()? {
            limit if limit > memory => Ok(limit),
            limit => Err(format!(
                "{limit} must be greater than the client's memory, {memory}; raise the limit, or lower the memory"
            )),
        })?;
        let memory_request = choose(annotations, MEMORY_REQUEST, requests.memory, str::parse::<Size>)?;
        let memory_limit = memory_limit.unwrap_or(container_memory(memory).max(memory_request.unwrap_or(memory)));
        let cpu_request = choose(annotations, CPU_REQUEST, cpu_text(&requests.cpu), parse_cpu)?;
        let cpu_limit = choose(annotations, CPU_LIMIT, cpu_text(&limits.cpu), parse_cpu)?;
        let memory_request = memory_request.unwrap_or(memory_limit);
        let resources = cpu.resources(cpu_request.as_deref(), cpu_limit.as_deref(), memory_request, memory_limit);
        Ok(Self { memory, port, admin_port, resources })
    }

    pub(crate) fn check(spec: &ClientSpec) -> Result<(), String> {
        Self::new(spec, &Annotations::new(), &CpuDefaults { request: USUAL_CPU_REQUEST.into(), limit: None }).map(drop)
    }
}

pub(crate) fn is_known_annotation(key: &str) -> bool {
    let is_override = |name| OVERRIDES.iter().any(|(annotation, _)| *annotation == name);
    key.strip_prefix(PREFIX).is_some_and(is_override)
        || [OPTIONAL, CLIENT_REVISION, SETTINGS_TEXT, SETTINGS_VERSION].contains(&key)
}

/// Whether the pod may start while its `CacheCluster` does not exist.
pub(crate) fn is_optional(annotations: &Annotations) -> Result<bool, String> {
    let Some(text) = annotations.get(OPTIONAL) else { return Ok(false) };
    text.parse().map_err(|_| format!("the annotation {OPTIONAL} is {text:?}; use \"true\" or \"false\""))
}

/// A misspelt annotation would otherwise do nothing, in silence.
pub(crate) fn warnings(annotations: &Annotations) -> Vec<String> {
    let valid = OVERRIDES.map(|(annotation, _)| annotation).join(", ");
    let unknown = annotations.keys().filter(|key| key.starts_with(PREFIX) && !is_known_annotation(key));
    let warning = |key: &String| match key.as_str() {
        INJECT => format!("the annotation {INJECT} has no effect; the label is enough"),
        _ => format!("{key} is not a known annotation; the valid annotations are {valid} and optional"),
    };
    unknown.take(8).map(warning).collect()
}

fn choose<T>(
    annotations: &Annotations,
    (annotation, field): Override,
    in_spec: Option<impl ToString>,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<T>, String> {
    let (source, text) = match annotations.get(&format!("{PREFIX}{annotation}")) {
        Some(text) => (format!("the annotation {PREFIX}{annotation}"), Some(text.clone())),
        None => (format!("spec.client.{field}"), in_spec.map(|value| value.to_string())),
    };
    text.map(|text| parse(&text).map_err(|cause| format!("{source}: {cause}"))).transpose()
}

fn memory(text: &str) -> Result<Size, String> {
    let memory = text.parse()?;
    let checked = Settings { memory: Some(memory), ..Settings::default() }.check();
    checked.map(|()| memory).map_err(|cause| cause.trim_start_matches("memory: ").to_owned())
}

/// The client has no privilege to bind a lower one.
fn port(text: &str) -> Result<u16, String> {
    let port = text.parse().ok().filter(|port| *port >= 1024);
    port.ok_or_else(|| format!("{text:?} is not a port that the client can use; choose one from 1024 to 65535"))
}
